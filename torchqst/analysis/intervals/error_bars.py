"""All the error bars of one run."""

from collections.abc import Collection
from dataclasses import replace

from torchqst.analysis.intervals.estimate import Estimate
from torchqst.analysis.intervals.refits import Refits
from torchqst.analysis.intervals.starts import unrestricted_fit, wide_starts
from torchqst.analysis.intervals.uncertainty import Uncertainty
from torchqst.analysis.noisy_target import Rival
from torchqst.correlations.scan import Scan
from torchqst.errors import Notice
from torchqst.solvers.base import Fit, Problem

#: The degrees of freedom of the resampling, by default.
SPLITS = 8
#: The warnings that say that a fit is not the state that was measured.
FAILED = {"bond_too_small", "poor_fit", "not_converged"}
# Those after which no model describes the counts.
_BAD_COUNTS = {"inconsistent_settings", "impossible_counts"}


def find_uncertainty(
    problem: Problem,
    fit: Fit,
    codes: Collection[str],
    rival: Rival | None,
    *,
    was_restricted: bool,
    splits: int,
    progress: bool,
) -> Uncertainty:
    """Refits around a state that passes the checks, if one is found.

    `codes` are the warnings so far. `was_restricted` says that the user limited the solver, so that
    a free one may do better.
    """
    data, failed = problem.data, bool(FAILED & set(codes))
    none = Uncertainty(fit.state, None, "incomplete_settings" not in codes)
    renewed = fit.purification is None or (failed and was_restricted)
    if _BAD_COUNTS & set(codes) or (
        failed and not renewed and not (rival and rival.is_another_answer)
    ):
        return none
    start = unrestricted_fit(problem, fit) if renewed else fit
    wide, starts = wide_starts(start, rival, data.shots)
    refits = Refits(
        data,
        wide,
        starts,
        own=None
        if renewed or failed or was_restricted or fit.choices.get("penalty")
        else fit.state,
        is_complete=none.is_complete,
        splits=splits,
        seed=problem.seed,
        progress=progress,
    )
    if (
        failed
        and (povm := data.povm.local) is not None
        and Scan(data, povm, problem.seed).misfits(refits.state(refits.centre))
    ):
        return none
    return replace(none, refits=refits)


def undetermined(estimates: dict[str, Estimate | None], has_model: bool) -> Notice | None:
    names = [
        f"{name} ({found.interval[0]:.2g} to {found.interval[1]:.2g})"
        for name, found in estimates.items()
        if found and found.interval and found.undetermined
    ]
    if not names:
        return None
    if not has_model:
        return Notice(
            "undetermined",
            f"No model has passed the checks, so {', '.join(names)} cannot be narrowed down. Only "
            "what the counts give directly has a narrow interval.",
        )
    return Notice(
        "undetermined",
        f"These data cannot fix {', '.join(names)}: very different states fit the counts equally "
        "well, so quote the interval and not the fitted value. torchqst-plan, given this run, "
        "says what to measure next.",
    )
