"""Whether the user's own model is a state, and explains the counts."""

import math

from torchqst.analysis.checks.positivity import negativity_in_words
from torchqst.analysis.intervals.starts import unrestricted_fit
from torchqst.analysis.noisy_target import log_probabilities
from torchqst.errors import InputError, Notice
from torchqst.solvers.base import Fit, Problem
from torchqst.tensor import MPO, trains

# In standard errors: a lead that shot noise gives in 1 run in 1,000.
_CLEAR_LEAD = 3.1


def refuse_unless_positive(state: MPO) -> None:
    """Outcomes that were never seen may have negative probabilities, and so raise the others."""
    is_bounded = all(core.isfinite().all() for core in state.cores) and state.log_purity() < 1
    if reason := negativity_in_words(state) if is_bounded else "its purity is above 1":
        raise InputError(
            f"the fitted model is no state: {reason}. Give its parameters `bounds`, or return a "
            "PurifiedMPO."
        )


def check_model(problem: Problem, fit: Fit, misfit: str) -> Notice | None:
    """`misfit` is what the goodness of fit has found. A general fit must not do better either."""
    if any(warning.code == "not_converged" for warning in fit.warnings):
        return None
    if not misfit and problem.data.shots > 1:
        general = unrestricted_fit(problem, fit)
        assert general.validation is not None
        state, shots = general.validation
        theirs, ours = (
            log_probabilities(trains.stack(one.to_train()), shots) for one in (state, fit.state)
        )
        mean = shots.counts @ (theirs - ours) / shots.shots
        error = max(math.sqrt(shots.counts @ (theirs - ours - mean) ** 2), 1.0)
        if (lead := mean * shots.shots / error) > _CLEAR_LEAD:
            misfit = f"A general fit predicts held-out shots better, by {lead:.1f} standard errors."
    advice = "The model may lack a term, or its parameters may need another start."
    return Notice("model_disagrees", f"{misfit} {advice}") if misfit else None
