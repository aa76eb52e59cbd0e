"""Hradil's iteration ρ ← RρR / tr(RρR), on the dense matrix of a few sites."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np
import torch

import torchqst as qst
from torchqst.errors import Notice
from torchqst.solvers.base import Fit, Problem, Scores, Solver, Stage


class Iteration(Stage):
    label = "RρR"
    saved = ("rho", "last_loss")  # all that changes, and so all that a checkpoint needs

    def __init__(self, problem: Problem, tolerance: float) -> None:
        data, local = problem.data, problem.data.povm.local
        if local is None or data.d**data.n > 16:
            raise qst.InputError("RρR needs a local measurement and a dimension of at most 16.")
        by_site = local.effects[range(data.n), local.choices[data.setting], data.outcomes]
        effects = np.stack([reduce(np.kron, row) for row in by_site])
        self.effects = torch.tensor(effects, device=problem.device)  # (rows, dim, dim)
        self.frequencies = torch.tensor(data.counts / data.shots, device=problem.device)
        self.mixed = torch.eye(data.d**data.n).to(self.effects) / data.d**data.n
        self.rho, self.last_loss = self.mixed, self.loss(self.mixed)
        self.d, self.tolerance = data.d, tolerance

    def probabilities(self, rho: torch.Tensor) -> torch.Tensor:
        return torch.einsum("kij,ji->k", self.effects, rho).real

    def loss(self, rho: torch.Tensor) -> float:
        return -float(self.frequencies @ self.probabilities(rho).log())

    def step(self, batch: object) -> None:
        weights = self.frequencies / self.probabilities(self.rho)
        r = (weights[:, None, None] * self.effects).sum(0)
        rho = r @ self.rho @ r
        self.rho = rho / rho.trace()  # a new tensor: a checkpoint may still hold the old one

    def end_epoch(self) -> dict[str, float]:
        loss = self.loss(self.rho)
        self.done, self.last_loss = self.last_loss - loss < self.tolerance, loss
        return {"loss": loss}

    def current(self) -> qst.MPO:
        return qst.MPO.from_dense(self.rho, d=self.d)


class Run(Solver):
    def __init__(self, problem: Problem, tolerance: float) -> None:
        super().__init__(problem)
        self.tolerance = tolerance

    def plan(self) -> Iterator[Stage]:
        yield Iteration(self.problem, self.tolerance)

    def fit(self) -> Fit:
        stage = self.stage
        state = stage.current()
        product = qst.MPO.product(state.reduced_density_matrix([j]) for j in range(state.n))
        scores = Scores(
            measure="negative log-likelihood a shot",
            held_out=False,
            fit=stage.loss(stage.rho),
            product=stage.loss(product.to_dense()),
            mixed=stage.loss(stage.mixed),
        )
        warnings = [] if self.done else [Notice("not_converged", "RρR was stopped early.")]
        return Fit(state, scores, choices={"tolerance": self.tolerance}, warnings=warnings)


@dataclass(frozen=True)
class RRR:
    """The solver's options."""

    name: ClassVar[str] = "rrr"
    tolerance: float = 1e-6

    def start(self, problem: Problem) -> Solver:
        return Run(problem, self.tolerance)
