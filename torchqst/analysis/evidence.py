"""What a result keeps of its fit, so as to estimate more from it later."""

from dataclasses import dataclass, replace

from torchqst.analysis.against_target import AgainstTarget
from torchqst.analysis.intervals.error_bars import find_uncertainty
from torchqst.analysis.intervals.estimate import Estimate
from torchqst.analysis.intervals.uncertainty import Uncertainty
from torchqst.analysis.noisy_target import Rival
from torchqst.analysis.target import check_target, on_chain
from torchqst.errors import InputError, Notice
from torchqst.solvers.base import Fit, Problem
from torchqst.states.arrays import State


@dataclass
class Evidence:
    """The counts of `problem`, and `target`, are on the chain of the fit."""

    problem: Problem
    fit: Fit
    target: State | None
    #: The warnings of the checks.
    codes: list[str]
    #: Whether the user limited the solver, so that a free one may do better.
    was_restricted: bool
    #: None without error bars.
    splits: int | None = None
    #: The error bars, once the refits have been made.
    found: Uncertainty | None = None

    def refit(self, rival: Rival | None, *, progress: bool) -> Uncertainty:
        assert self.splits is not None
        return find_uncertainty(
            self.problem,
            self.fit,
            self.codes,
            rival,
            was_restricted=self.was_restricted,
            splits=self.splits,
            progress=progress,
        )

    def uncertainty(self) -> Uncertainty | None:
        """A result that was loaded makes its refits again when they are first needed."""
        if self.found is None and self.splits is not None:
            if self.target is None:
                self.found = self.refit(None, progress=True)
            else:
                against = AgainstTarget.of(self.target, self.fit, self.problem)
                _, self.found = against.with_interval(self.refit(against.rival, progress=True))
        return self.found

    def fidelity(self, target: State) -> tuple[Estimate, list[Notice]]:
        """With any target, and the warnings that a run with that target would have had."""
        check_target(target, self.problem.data)
        on_same_chain = on_chain(target, self.fit.state.order, "the target")
        against = AgainstTarget.of(on_same_chain, self.fit, self.problem)
        comparison, rival, notices = against.comparison, against.rival, against.notices
        if comparison.fidelity is None:
            raise InputError(
                "the fidelity with a mixed target needs a positive fit of dimension up to 1,024. "
                "Compare reduced states, or use state.distance(target)."
            )
        found = Estimate(comparison.fidelity)
        # A target that may itself be the measured state needs refits that start from it.
        is_rival = self.splits is not None and rival is not None and rival.is_another_answer
        if uncertainty := self.refit(rival, progress=True) if is_rival else self.uncertainty():
            against, _ = against.with_interval(uncertainty)
            found, notices = against.fidelity or found, [*notices, *against.notices]
        direct, error = comparison.direct_fidelity, comparison.direct_standard_error
        found = replace(found, direct=direct, direct_standard_error=error)
        return found, [notice for notice in notices if notice]
