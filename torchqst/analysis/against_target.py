"""All that a fit and its counts say about one target."""

from dataclasses import dataclass, replace

from torchqst.analysis.checks.target import other_convention, target_fits_better
from torchqst.analysis.comparison import Comparison, compare
from torchqst.analysis.direct.fidelity import DirectFidelity
from torchqst.analysis.intervals.estimate import Estimate
from torchqst.analysis.intervals.fidelity import find_direct, reconcile, with_direct
from torchqst.analysis.intervals.uncertainty import Uncertainty
from torchqst.analysis.noisy_target import Rival, find_rival
from torchqst.analysis.target import Target
from torchqst.errors import Notice
from torchqst.solvers.base import Fit, Problem
from torchqst.states.arrays import State


@dataclass(frozen=True)
class AgainstTarget:
    target: Target
    comparison: Comparison
    direct: DirectFidelity | None
    #: The noisy target against the fit.
    rival: Rival | None
    notices: list[Notice | None]
    #: The fidelity with its interval, once there is one.
    fidelity: Estimate | None = None

    @classmethod
    def of(cls, state: State, fit: Fit, problem: Problem) -> "AgainstTarget":
        """`state` is the target, on the chain of the fit."""
        target, data = Target(state.to(problem.device)), problem.data
        direct = find_direct(data, target)
        comparison = compare(fit.state, target, data, positive=fit.purification is not None)
        rival = find_rival(fit, data, target, comparison.fidelity, problem.seed)
        notices = [
            other_convention(fit.state, target.state, comparison.relative_error),
            target_fits_better(rival) if rival else None,
        ]
        return cls(target, with_direct(comparison, direct), direct, rival, notices)

    def with_interval(self, uncertainty: Uncertainty) -> tuple["AgainstTarget", Uncertainty]:
        """With the interval and only its warning; and `uncertainty` with what that showed."""
        if not self.target.has_fidelity:
            return replace(self, notices=[]), uncertainty
        uncertainty = uncertainty.pushed_by(self.target)
        found = uncertainty.fidelity(self.target, self.comparison.fidelity)
        found, disagreement = reconcile(found, self.direct, uncertainty.is_complete)
        if disagreement:
            uncertainty = replace(uncertainty, refits=None, pushed=())
        if found.interval and self.target.is_pure and not found.undetermined:
            uncertainty = replace(uncertainty, least_purity=found.interval[0] ** 2)
        comparison = replace(self.comparison, fidelity_interval=found.interval)
        return replace(
            self, comparison=comparison, notices=[disagreement], fidelity=found
        ), uncertainty
