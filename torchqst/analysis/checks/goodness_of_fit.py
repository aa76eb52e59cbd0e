"""The fit against the counts on each few adjacent sites."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from torchqst.analysis.direct.reduced_counts import ReducedCounts, window_width
from torchqst.correlations.marginals import Marginals
from torchqst.errors import listed
from torchqst.measurement import Counts
from torchqst.solvers.base import Fit

#: The chance that a correct fit fails the test anywhere along the chain.
FALSE_ALARMS = 0.001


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
        return listed([f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs])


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
        ReducedCounts(tested, range(start, start + width)).misfit(marginals.window(start, width))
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
