"""The checks of a finished fit and of its data, and the warnings that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from torchqst.analysis.blocks import Block, window_width
from torchqst.analysis.direct import operator_name
from torchqst.analysis.marginals import Marginals
from torchqst.errors import Notice
from torchqst.measurement import Counts
from torchqst.solvers.base import Fit, Problem
from torchqst.tensor import MPO, linalg

#: The chance that a correct fit fails the test anywhere along the chain.
FALSE_ALARMS = 0.001
_NEGATIVE_WEIGHT = 1e-6
# Positivity is checked on the whole state up to the first dimension, else on windows of the second.
_WHOLE_DIMENSION, _WINDOW_DIMENSION = 1024, 64
_LISTED = 6


@dataclass(frozen=True)
class GoodnessOfFit:
    """A χ² test of the fit against the counts on each window of `width` adjacent sites."""

    width: int
    #: Whether the fit that was tested had not seen these shots. If it had, the test is lenient.
    held_out: bool
    shots: int
    #: One entry a window, by its first site.
    chi_square: list[float]
    degrees_of_freedom: list[int]
    p_value: list[float]
    #: The first sites of the windows that fail.
    failed: list[int]

    def places(self) -> str:
        """The sites of the failed windows, as "0-4, 9-11"."""
        sites = sorted({start + step for start in self.failed for step in range(self.width)})
        runs = np.split(sites, np.flatnonzero(np.diff(sites) > 1) + 1)
        return _some([f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs])


def goodness_of_fit(fit: Fit, data: Counts) -> GoodnessOfFit | None:
    """None for a measurement that is not local."""
    state, tested = fit.validation or (fit.state, data)
    width = window_width(tested)
    if not width:
        return None
    # The fit has an error of its own: at most that of a direct estimate from the shots it saw.
    inflation = data.shots / (data.shots - tested.shots) if fit.validation else 1.0
    marginals = Marginals(state)
    misfits = [
        Block(tested, range(start, start + width)).misfit(marginals.window(start, width))
        for start in range(data.n - width + 1)
    ]
    statistics = [statistic / inflation for statistic, _ in misfits]
    freedoms = [freedom for _, freedom in misfits]
    p_values = chdtrc(np.maximum(freedoms, 1), np.maximum(statistics, 0))
    failed = np.flatnonzero(p_values < FALSE_ALARMS / len(misfits))
    return GoodnessOfFit(
        width,
        fit.validation is not None,
        tested.shots,
        statistics,
        freedoms,
        p_values.tolist(),
        failed.tolist(),
    )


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


def incomplete_settings(data: Counts) -> Notice | None:
    """Whether the settings fix every three adjacent sites, or all of a chain of four.

    No list of settings is complete on a long chain, and a fit of small bond does not need that.
    """
    for width in range(1, window_width(data, 4 if data.n == 4 else 3) + 1):
        names: list[str] = []
        for start in range(data.n - width + 1):
            sites = range(start, start + width)
            unseen = np.flatnonzero(~Block(data, sites).measured)
            names += [operator_name(sites, index, data.d) for index in unseen.tolist()]
        if names:
            where = "single sites" if width == 1 else f"{width} adjacent sites"
            return Notice(
                "incomplete_settings",
                f"The settings are not informationally complete on {where}: they do not measure "
                f"{_some(names)}. The fit's values for these come from the model alone. Add "
                "settings that measure them.",
            )
    return None


def not_positive(state: MPO) -> Notice | None:
    """On a long chain only short windows and the purity are checked, so None proves nothing."""
    n, d = state.n, state.d
    most = _WHOLE_DIMENSION if d ** min(n, 64) <= _WHOLE_DIMENSION else _WINDOW_DIMENSION
    width = max(w for w in range(1, 11) if w <= n and d**w <= most)
    weight, start = max(
        (
            -float(
                linalg.eigh(state.reduced(range(s, s + width)).to_dense())[0].clamp_max(0).sum()
            ),
            s,
        )
        for s in {*range(0, n - width, max(1, width // 2)), n - width}
    )
    if weight > _NEGATIVE_WEIGHT:
        where = "" if width == n else f" on sites {start}-{start + width - 1}"
        reason = f"its negative eigenvalues{where} add up to {-weight:.2g}"
    elif state.log_purity() > _NEGATIVE_WEIGHT:
        reason = "its purity is above 1"
    else:
        return None
    return Notice(
        "not_positive",
        f"The fit is not a positive operator: {reason}. Fidelities, entropies and negativities "
        "from it can leave their ranges. solver=mle gives a positive state.",
    )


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


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
