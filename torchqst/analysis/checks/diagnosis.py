"""The checks of a finished fit and of its data, and the warnings that they give."""

from torchqst.analysis.checks.completeness import incomplete_settings
from torchqst.analysis.checks.goodness_of_fit import GoodnessOfFit
from torchqst.analysis.checks.positivity import not_positive
from torchqst.errors import Notice
from torchqst.solvers.base import Fit, Problem


def diagnose(problem: Problem, fit: Fit, test: GoodnessOfFit | None) -> list[Notice]:
    """The solver's warnings and those of the analysis, one of each code."""
    found = [incomplete_settings(problem.data), *fit.warnings]
    if test is not None and test.failed:
        found.append(_misfit(problem, fit, test))
    if fit.purification is None:
        found.append(not_positive(fit.state))
    messages: dict[str, list[str]] = {}
    for notice in filter(None, found):
        messages.setdefault(notice.code, []).append(notice.message)
    return [Notice(code, " ".join(parts)) for code, parts in messages.items()]


def _misfit(problem: Problem, fit: Fit, test: GoodnessOfFit) -> Notice:
    ratio = max(test.chi_square[s] / max(test.degrees_of_freedom[s], 1) for s in test.failed)
    finding = (
        f"The fit disagrees with the {'held-out ' if test.held_out else ''}counts on sites "
        f"{test.places()}: χ² is up to {ratio:.3g} times what shot noise gives."
    )
    data, codes = problem.data, {warning.code for warning in fit.warnings}
    # A solver that stopped short, as a decaying step size makes it, fails at any bond.
    finished = not codes & {"not_converged", "least_squares_limit"} and (
        fit.purification is not None or problem.schedule.backtracks
    )
    if "bond_too_small" in codes:
        return Notice("bond_too_small", finding)
    if finished and problem.max_bond and problem.max_bond < data.d ** (2 * min(data.n // 2, 32)):
        return Notice(
            "bond_too_small",
            f"{finding} max_bond={problem.max_bond} is the likely cause: raise it, or use "
            "max_bond=auto. If that does not help, see poor_fit in docs/results.md.",
        )
    return Notice(
        "poor_fit",
        f"{finding} The solver may have stopped short or been given too small a model, the "
        "measurement may not be the one described, or the state may have drifted between settings.",
    )
