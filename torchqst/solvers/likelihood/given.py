"""Maximum likelihood in the user's own model.

L-BFGS moves coordinates x without bounds. With u = scale·x, a parameter is u, low + u², high - u²
or low + (high - low)·sin²u, so that an optimum on a bound is a smooth minimum too.
"""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchqst import states
from torchqst.errors import InputError
from torchqst.models.base import Model, NoStateError
from torchqst.models.parameters import Parameters
from torchqst.solvers import notices
from torchqst.solvers.base import Fit, Problem, Scores, Solver, Stage, kernel_threads
from torchqst.solvers.baselines import product_of_marginals
from torchqst.solvers.likelihood import lbfgs
from torchqst.solvers.likelihood.mle import MLE
from torchqst.solvers.likelihood.objectives import Likelihood
from torchqst.tensor import MPO, trains

# The rows that are enough to tell the scales of the parameters.
_SCALING_ROWS = 2000
# On a bound u has no gradient, so a start is moved this far inside.
_INSIDE = 0.01


@dataclass(frozen=True)
class ModelMLE:
    """`options` give the tolerance, here in nats, and the limits of iterations and time."""

    name: ClassVar[str] = "model"
    model: Model
    options: MLE

    def start(self, problem: Problem) -> Solver:
        return _ModelSolver(problem, self)


def _bounded(u: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ(u) and its derivative."""
    kinds = [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)]
    span = np.where(kinds[0], high - low, 0)
    return (
        np.select(kinds, [low + span * np.sin(u) ** 2, low + u**2, high - u**2], u),
        np.select(kinds, [span * np.sin(2 * u), 2 * u, -2 * u], 1.0),
    )


def _unbounded(theta: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    kinds = [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)]
    root = np.sqrt(np.where(kinds[1], theta - low, high - theta))
    angle = np.arcsin((np.where(kinds[0], root, 0) / np.sqrt(high - low)).clip(max=1))
    inside = [angle.clip(_INSIDE, math.pi / 2 - _INSIDE), *[root.clip(_INSIDE)] * 2]
    return np.select(kinds, inside, theta)


class _ModelFit(Stage):
    saved = ("scale", "optimizer", "iterations", "converged")

    def __init__(self, problem: Problem, method: ModelMLE) -> None:
        self.options, self.label = method.options, type(method.model).__name__
        self.likelihood = Likelihood(problem.data, problem.device, problem.group, "double")
        self.parameters = found = Parameters(method.model, problem.device)
        u = _unbounded(found.get(), found.low, found.high)
        theta, derivative = _bounded(u, found.low, found.high)
        found.set(theta)
        # In units of each parameter's error from one shot, the loss curves about equally.
        curvature = found.fisher(problem.data, _SCALING_ROWS).diagonal() / problem.data.shots
        scale = (curvature * derivative**2 + np.maximum(abs(u), 1) ** -2) ** -0.5
        self.scale = problem.group.broadcast(torch.from_numpy(scale).to(problem.device))
        self.optimizer = lbfgs.start(self._loss, torch.from_numpy(u).to(self.scale) / self.scale)
        self.iterations, self.converged, self._before = 0, False, math.inf
        self._deadline = time.monotonic() + (self.options.max_seconds or math.inf)

    def _move_to(self, x: Tensor) -> np.ndarray:
        found = self.parameters
        theta, derivative = _bounded((self.scale * x).numpy(force=True), found.low, found.high)
        found.set(theta)
        return derivative

    def _loss(self, x: Tensor) -> tuple[float, Tensor]:
        likelihood, derivative = self.likelihood, self._move_to(x)
        share = 1 / (likelihood.data.shots * likelihood.group.size)
        try:
            value, gradient = self.parameters.loss(likelihood.rows, likelihood.frequencies, share)
        except NoStateError:
            value, gradient = math.inf, np.zeros(len(x))
        both = torch.from_numpy(np.append(gradient * derivative, value)).to(x)
        both = likelihood.group.sum(both)
        return float(both[-1]) if both.isfinite().all() else math.inf, both[:-1] * self.scale

    def step(self, batch: object) -> None:
        likelihood, left = self.likelihood, self.options.max_iterations - self.iterations
        self._before = self.optimizer["value"]
        self.optimizer, iterations = lbfgs.run_epoch(
            self._loss,
            self.optimizer,
            min(lbfgs.EPOCH_ITERATIONS, left),
            resolution=0.01 * self.options.tolerance / likelihood.data.shots,
            group=likelihood.group,
        )
        self.iterations += iterations

    def end_epoch(self) -> dict[str, float]:
        loss, group = self.optimizer["value"], self.likelihood.group
        self.converged = (self._before - loss) * self.likelihood.data.shots < self.options.tolerance
        is_late = group.broadcast(self.scale.new_tensor([time.monotonic() > self._deadline]))
        self.done = (
            self.converged or self.iterations >= self.options.max_iterations or bool(is_late)
        )
        return {"loss": loss, "step_size": self.optimizer["step_size"]}

    def current(self) -> MPO:
        self._move_to(self.optimizer["x"])
        return MPO(self.parameters.model.state().cores)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A config names a model, and does not say whether its code has changed."""
        is_alike = state["scale"].shape == self.scale.shape
        super().load_state_dict(state)
        x, value = self.optimizer["x"], self.optimizer["value"]
        if not is_alike or not math.isclose(self._loss(x)[0], value, rel_tol=1e-9):
            raise InputError(f"{self.label} has changed since the checkpoint. Start a new run.")
        self.done = self.converged or self.iterations >= self.options.max_iterations


class _ModelSolver(Solver):
    def __init__(self, problem: Problem, method: ModelMLE) -> None:
        super().__init__(problem)
        self._method = method

    def plan(self) -> Iterator[Stage]:
        yield _ModelFit(self.problem, self._method)

    def thread_context(self) -> AbstractContextManager[None]:
        return kernel_threads(self.problem.data, self.problem.device)

    def fit(self) -> Fit:
        stage, (data, device) = self.stage, (self.problem.data, self.problem.device)
        assert isinstance(stage, _ModelFit)
        state, options, warnings = stage.current(), stage.options, []
        if not stage.done:
            warnings = [notices.stopped_early()]
        elif not stage.converged and stage.iterations < options.max_iterations:
            warnings = [notices.out_of_time(options.max_seconds or 0)]
        elif not stage.converged:
            warnings = [notices.out_of_iterations(options.max_iterations)]
        mixed = states.maximally_mixed(data.n, data.d).to(device)
        rivals = (state, product_of_marginals(data, device), mixed)
        losses = [stage.likelihood.value(trains.stack(one.to_train())) for one in rivals]
        return Fit(
            state,
            Scores("negative log-likelihood a shot", False, *losses),
            {"parameters": len(stage.scale), "max_bond": max(state.bond_dims, default=1)},
            warnings,
            parameters=Parameters(stage.parameters.model, device),
        )
