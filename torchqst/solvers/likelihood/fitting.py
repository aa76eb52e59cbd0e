"""One maximisation of the likelihood at one size and penalty."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqst.solvers.base import Stage
from torchqst.solvers.likelihood import lbfgs
from torchqst.solvers.likelihood.models import Purification
from torchqst.solvers.likelihood.objectives import Likelihood, Objective, Penalized, on_parameters
from torchqst.tensor import MPO, PurifiedMPO


class Size(NamedTuple):
    kappa: int
    kraus: int
    penalty: float


class LikelihoodFit(Stage):
    """L-BFGS until an epoch gains less than `tolerance` nats a degree of freedom, over all shots.

    With `rival`, the held-out loss to beat, it also gives up once it is behind and falling back,
    or far behind and slow.
    """

    saved = ("x", "optimizer", "iterations", "loss", "score", "converged", "evaluations")

    def __init__(
        self,
        size: Size,
        model: Purification,
        x: Tensor,
        likelihood: Likelihood,
        held_out: Likelihood | None,
        *,
        tolerance: float,
        max_iterations: int,
        rival: float = math.inf,
    ) -> None:
        self.size, self.model, self.x = size, model, x
        self.likelihood, self.held_out = likelihood, held_out
        self.tolerance, self.max_iterations, self.rival = tolerance, max_iterations, rival
        shots = likelihood.data.shots
        self.label = f"κ={size.kappa} K={size.kraus} penalty={size.penalty:g}, {shots:,} shots"
        # Further Kraus operators add parameters, but mostly ones that positivity holds near 0.
        self.freedom = model.degrees_of_freedom * min(1, 2 / size.kraus)
        self.optimizer: lbfgs.State | None = None
        self.iterations = self.evaluations = 0
        #: The penalised loss and the held-out loss at the end of the last epoch.
        self.loss = self.score = math.inf
        self.converged = False

    def step(self, batch: object) -> None:
        objective: Objective = self.likelihood
        if self.size.penalty:
            objective = Penalized(self.likelihood, self.model.correlation, self.size.penalty)
        function = on_parameters(self.model, objective)
        state = self.optimizer or lbfgs.start(function, self.x)
        self.loss = state["value"]
        resolution = 0.01 * self.tolerance * self.freedom / self.likelihood.data.shots
        iterations = min(lbfgs.EPOCH_ITERATIONS, self.max_iterations - self.iterations)
        state, iterations = lbfgs.run_epoch(function, state, iterations, resolution)
        self.iterations += iterations
        self.optimizer, self.x, self.evaluations = state, state["x"], state["evaluations"]

    def end_epoch(self) -> dict[str, float]:
        assert self.optimizer is not None
        gain = (self.loss - self.optimizer["value"]) * self.likelihood.data.shots
        self.loss = self.optimizer["value"]
        self.converged = gain < self.tolerance * self.freedom
        metrics = {
            "loss": self.loss,
            "step_size": self.optimizer["step_size"],
            "bond": float(self.size.kappa**2),
            "kraus": float(self.size.kraus),
            "penalty": self.size.penalty,
        }
        if self.held_out is not None:
            previous, self.score = self.score, self.held_out.value(self.train())
            metrics["held_out_loss"] = self.score
            behind = (self.score - self.rival) * self.likelihood.data.shots
            falling_back = behind > 0 and self.score > previous and gain < 0.1 * self.freedom
            self.converged |= falling_back or behind > max(2 * self.freedom, 10 * gain)
        self.done = self.converged or self.iterations >= self.max_iterations
        if self.done:
            self.optimizer = None
        return metrics

    def train(self) -> Tensor:
        with torch.no_grad():
            return self.model.train(self.x)

    def purification(self) -> PurifiedMPO:
        return self.model.purification(self.x)

    def current(self) -> MPO:
        return self.purification().to_mpo()
