"""One maximisation of the likelihood in one model."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchqst.solvers.base import Stage
from torchqst.solvers.likelihood import decisions, lbfgs
from torchqst.solvers.likelihood.models.model import Chain, Model
from torchqst.solvers.likelihood.objectives import Likelihood, Objective, Penalized, on_parameters
from torchqst.tensor import MPO, PurifiedMPO
from torchqst.tensor.trains import Train


class LikelihoodFit(Stage):
    """L-BFGS until an epoch gains less than `tolerance` nats a degree of freedom, over all shots.

    With `rival`, the held-out loss to beat, it also gives up once it cannot catch up.
    """

    saved = (
        "tolerance",
        "x",
        "optimizer",
        "iterations",
        "loss",
        "score",
        "converged",
        "evaluations",
    )

    def __init__(
        self,
        model: Model,
        x: Tensor,
        likelihood: Likelihood,
        held_out: Likelihood | None,
        *,
        tolerance: float,
        max_iterations: int,
        rival: float = math.inf,
        stop: Callable[[], bool] = bool,
    ) -> None:
        self.size, self.model, self.x = model.size, model, x
        self.likelihood, self.held_out = likelihood, held_out
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.rival, self.stop = rival, stop
        self.label = f"{self.size.name}, {likelihood.data.shots:,} shots"
        # Further Kraus operators add parameters, but mostly ones that positivity holds near 0.
        self.freedom = model.degrees_of_freedom * min(1, 2 / self.size.kraus)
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
        state, iterations = lbfgs.run_epoch(
            function,
            state,
            min(lbfgs.EPOCH_ITERATIONS, self.max_iterations - self.iterations),
            resolution=0.01 * self.tolerance * self.freedom / self.likelihood.data.shots,
            group=self.likelihood.group,
            stop=self.stop,
        )
        self.iterations += iterations
        self.optimizer, self.x, self.evaluations = state, state["x"], state["evaluations"]

    def end_epoch(self) -> dict[str, float]:
        assert self.optimizer is not None
        shots = self.likelihood.data.shots
        gain = (self.loss - self.optimizer["value"]) * shots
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
            behind = (self.score - self.rival) * shots
            self.converged |= decisions.is_hopeless(
                behind, gain, self.score > previous, self.freedom
            )
        self.done = self.converged or self.iterations >= self.max_iterations
        if self.done:
            self.optimizer = None
        return metrics

    def state_dict(self) -> dict[str, Any]:
        size = self.size._asdict() | {"bonds": list(self.size.bonds)}
        return super().state_dict() | {"size": size, "shots": self.likelihood.data.shots}

    def train(self) -> Tensor:
        return self.model.train(self.x, self.likelihood.dtype)

    def chain(self) -> Chain:
        return self.model.chain(self.x)

    def purification(self) -> PurifiedMPO:
        return self.model.purification(self.x)

    def current(self) -> MPO:
        return self.model.state(self.x)

    def current_train(self) -> Train:
        return self.model.unpadded(self.model.train(self.x))
