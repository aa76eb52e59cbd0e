"""What the search has found, and why it ended."""

from torchqst import states
from torchqst.errors import Notice
from torchqst.solvers import notices
from torchqst.solvers.base import Fit, Scores
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.progress import Progress
from torchqst.solvers.schedules import LineSearch
from torchqst.tensor import trains


def conclude(progress: Progress, latest: LikelihoodFit, *, timed_out: bool) -> Fit:
    """`latest` is the fit in progress, or the last."""
    fits, fitter, problem = progress.fits, progress.fitter, progress.fitter.problem
    if "final" in fits or latest.likelihood is fitter.everything:
        chosen, final = fits.get("best", latest), fits.get("final", latest)
    else:
        rivals = [*fits.values(), latest]
        chosen = final = min(rivals, key=lambda fit: _score(progress, fit))
    mixed = states.maximally_mixed(problem.data.n, problem.data.d).to(problem.device)
    stacks = [trains.stack(state.to_train()) for state in (fitter.marginals.to_mpo(), mixed)]
    judge = fitter.held_out or fitter.fitted
    values = [judge.value(train) for train in (chosen.train(), *stacks)]
    purification = final.purification()
    return Fit(
        purification.to_mpo(),
        Scores("negative log-likelihood a shot", fitter.held_out is not None, *values),
        {"max_bond": final.size.kappa**2, "kraus": purification.kraus, "penalty": final.size.penalty},
        _warnings(progress, chosen, final, timed_out),
        purification,
        (chosen.current(), fitter.held_out.data) if fitter.held_out else None,
        search={"model": final.size.name, "moves": progress.log},
    )


def _score(progress: Progress, fit: LikelihoodFit) -> float:
    return (progress.fitter.held_out or progress.fitter.fitted).value(fit.train())


def _warnings(progress: Progress, chosen: LikelihoodFit, final: LikelihoodFit, timed_out: bool) -> list[Notice]:
    problem, options = progress.fitter.problem, progress.fitter.options
    finished, warnings = "final" in progress.fits, []
    if not finished:
        warnings.append(notices.stopped_early())
    elif not final.converged:
        warnings.append(notices.out_of_iterations(final.max_iterations))
    if "capped" in progress.flags and not progress.kappa:
        warnings.append(notices.bond_capped(options.bond_cap))
    judged = finished and progress.fitter.held_out is not None and problem.data.n > 1 and progress.cap > 1
    if judged and (chosen.size.kappa == 1 or not progress.is_correlated(chosen)):
        warnings.append(notices.no_better_than_product())
    if not isinstance(problem.schedule, LineSearch):
        warnings.append(notices.schedule_unused())
    return warnings
