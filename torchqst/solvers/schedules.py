"""Step sizes μ_τ of PGD and PSGD. τ counts epochs from 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from torchqst import checks
from torchqst.measurement import POVM


@dataclass(frozen=True)
class StepContext:
    """What a schedule may use."""

    epoch: int
    povm: POVM
    #: The inverse of the loss's curvature, from `POVM.conditioning`: 2^n for the qubit SIC-POVM.
    unit: float
    #: Computes the step that minimises the loss along the descent direction.
    best_step: Callable[[], float]


class Schedule(Protocol):
    #: Whether a step that raises the loss is taken back and shortened.
    backtracks: ClassVar[bool]

    def step_size(self, context: StepContext) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Geometric:
    """The paper's μ_τ = μ₀·2^n·λ^τ with λ = `decay`.

    For other POVMs the inverse curvature takes the place of 2^n. `scaled=False` drops that factor.
    """

    mu0: float = 0.625
    decay: float = 0.9
    scaled: bool = True
    backtracks: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.positive("schedule.mu0", self.mu0)
        checks.positive("schedule.decay", self.decay, high=1)
        checks.flag("schedule.scaled", self.scaled)

    def step_size(self, context: StepContext) -> float:
        return self.mu0 * (context.unit if self.scaled else 1) * self.decay**context.epoch


@dataclass(frozen=True, kw_only=True)
class Constant(Geometric):
    """μ = μ₀·2^n: the geometric schedule without decay."""

    decay: float = field(default=1.0, init=False)


@dataclass(frozen=True)
class LineSearch:
    """The exact minimum along the descent direction, halved until the projected step gains."""

    backtracks: ClassVar[bool] = True

    def step_size(self, context: StepContext) -> float:
        return context.best_step()
