"""Maximum likelihood on a purified MPO."""

from dataclasses import dataclass
from typing import ClassVar

from torchqst.solvers.base import Problem, Solver
from torchqst.solvers.likelihood.options import LikelihoodOptions
from torchqst.solvers.likelihood.search.solver import Search


@dataclass(frozen=True, kw_only=True)
class MLE(LikelihoodOptions):
    """Maximum likelihood on a purified MPO; docs/solvers.md explains the options."""

    name: ClassVar[str] = "mle"

    def start(self, problem: Problem) -> Solver:
        return Search(problem, self)
