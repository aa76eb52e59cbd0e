"""Maximum likelihood on a purified MPO: its options."""

from dataclasses import dataclass
from typing import ClassVar

from torchqst import checks, limits
from torchqst.solvers.base import Problem, Solver
from torchqst.solvers.size_search import SizeSearch

_MOST_KRAUS = 256


@dataclass(frozen=True, kw_only=True)
class MLE:
    """Maximum likelihood on a purified MPO; docs/solvers.md explains the options."""

    kraus: int | str = "auto"
    penalty: float | str = "auto"
    holdout: float = 0.2
    bond_cap: int = 256
    tolerance: float = 0.002
    max_iterations: int = 1000
    precision: str = "auto"
    name: ClassVar[str] = "mle"

    def __post_init__(self) -> None:
        kraus = checks.integer_or_auto("solver.kraus", self.kraus)
        checks.integer("solver.kraus", kraus or 1, maximum=_MOST_KRAUS)
        if self.penalty != "auto":
            checks.number("solver.penalty", self.penalty, low=0)
        checks.number("solver.holdout", self.holdout, low=0, high=0.9)
        checks.integer("solver.bond_cap", self.bond_cap, maximum=limits.MAX_BOND)
        checks.number("solver.tolerance", self.tolerance, low=0)
        checks.integer("solver.max_iterations", self.max_iterations)
        checks.choice("solver.precision", self.precision, ("auto", "single", "double"))

    def start(self, problem: Problem) -> Solver:
        return SizeSearch(problem, self)
