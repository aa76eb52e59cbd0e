"""Whether the settings can fix a state."""

import numpy as np

from torchqst.analysis.direct.local import operator_name
from torchqst.analysis.direct.reduced_counts import ReducedCounts, window_width
from torchqst.errors import Notice, listed
from torchqst.measurement import Counts


def incomplete_settings(data: Counts, order: list[int] | None = None) -> Notice | None:
    """Whether the settings fix every three adjacent sites, or all of a chain of four.

    No list of settings is complete on a long chain, and a fit of small bond does not need that.
    """
    for width in range(1, window_width(data, 4 if data.n == 4 else 3) + 1):
        names: list[str] = []
        for start in range(data.n - width + 1):
            sites = range(start, start + width)
            named = sites if order is None else order[start : start + width]
            unseen = np.flatnonzero(~ReducedCounts(data, sites).measured)
            names += [operator_name(named, index, data.d) for index in unseen.tolist()]
        if names:
            where = "single sites" if width == 1 else f"{width} adjacent sites"
            return Notice(
                "incomplete_settings",
                f"The settings are not informationally complete on {where}: they do not measure "
                f"{listed(names)}. The fit's values for these come from the model alone. Add "
                "settings that measure them.",
            )
    return None
