"""Whether the settings can fix a state."""

from collections.abc import Iterator

import numpy as np

from torchqst.analysis.direct.local import operator_name
from torchqst.analysis.direct.reduced_counts import ReducedCounts, window_width
from torchqst.errors import Notice, listed
from torchqst.measurement import Counts
from torchqst.measurement.coarse import Projectors
from torchqst.measurement.detectors.base import Detected


def incomplete_settings(data: Counts, order: list[int] | None = None) -> Notice | None:
    """Whether the settings fix every three adjacent sites, or all of a chain of four.

    No list of settings is complete on a long chain, and a fit of small bond does not need that.
    """
    if isinstance(data.povm, Projectors):
        return data.povm.incomplete
    povm = data.povm.analysers if isinstance(data.povm, Detected) else data.povm
    widest = window_width(data, 4 if data.n == 4 else 3)
    # Only the settings matter, so one row of each will do.
    used = np.flatnonzero(data.setting_shots)
    outcomes = np.zeros((len(used), data.povm.width), np.uint8)
    design = Counts(povm, outcomes, data.setting_shots[used], setting=used)

    def unmeasured(width: int) -> Iterator[str]:
        for start in range(data.n - width + 1):
            sites = range(start, start + width)
            named = sites if order is None else order[start : start + width]
            unseen = np.flatnonzero(~ReducedCounts(design, sites).measured)
            yield from (operator_name(named, index, data.d) for index in unseen.tolist())

    if not widest or not any(unmeasured(widest)):
        return None
    for width in range(1, widest + 1):
        if names := list(unmeasured(width)):
            where = "single sites" if width == 1 else f"{width} adjacent sites"
            return Notice(
                "incomplete_settings",
                f"The settings are not informationally complete on {where}: they do not measure "
                f"{listed(names)}. The fit's values for these come from the model alone. Add "
                "settings that measure them.",
            )
    return None
