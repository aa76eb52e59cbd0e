"""The fidelity's interval where both a model and the counts themselves say something of it."""

import math
from dataclasses import replace

from torchqst.analysis.comparison import Comparison
from torchqst.analysis.direct.fidelity import DirectFidelity, direct_fidelity
from torchqst.analysis.intervals.estimate import (
    DIRECT_WIDTH,
    Estimate,
    with_calibration_noise,
    with_other_calibrations,
)
from torchqst.analysis.intervals.samples import Interval
from torchqst.analysis.intervals.uncertainty import is_open
from torchqst.analysis.target import Target
from torchqst.errors import Notice
from torchqst.measurement import Counts

# Standard errors of the direct value that must lie between it and the model's interval.
_DISAGREEMENT = 2.5


def find_direct(data: Counts, target: Target) -> DirectFidelity | None:
    """With the readout calibration's own shot noise in the standard errors."""
    if (mps := target.mps) is None or (found := direct_fidelity(data, mps)) is None:
        return None
    others = list(
        filter(None, (direct_fidelity(other, mps) for other in with_other_calibrations(data)))
    )
    for name, error in (
        ("value", ""),
        ("lower_bound", "lower_bound_"),
        ("upper_bound", "upper_bound_"),
    ):
        if (own := getattr(found, key := f"{error}standard_error")) is not None:
            values = [value for other in others if (value := getattr(other, name)) is not None]
            found = replace(found, **{key: with_calibration_noise(own, values)})
    return found


def with_direct(comparison: Comparison, direct: DirectFidelity | None) -> Comparison:
    if direct is None:
        return comparison
    return replace(
        comparison,
        direct_fidelity=direct.value,
        direct_standard_error=direct.standard_error,
        fidelity_lower_bound=direct.lower_bound if direct.value is None else None,
        fidelity_lower_bound_standard_error=direct.lower_bound_standard_error
        if direct.value is None
        else None,
    )


def _range(direct: DirectFidelity, width: float) -> Interval:
    low, high = 0.0, 1.0
    if direct.value is not None and direct.standard_error is not None:
        low, high = (
            direct.value - width * direct.standard_error,
            direct.value + width * direct.standard_error,
        )
    else:
        if direct.lower_bound is not None and direct.lower_bound_standard_error is not None:
            low = direct.lower_bound - width * direct.lower_bound_standard_error
        if direct.upper_bound is not None and direct.upper_bound_standard_error is not None:
            high = direct.upper_bound + width * direct.upper_bound_standard_error
    # An estimate beyond the range keeps a margin inside it.
    margin = min(0.5, (high - low) / 4)
    return min(max(low, 0.0), 1 - margin), max(min(high, 1.0), margin)


def reconcile(
    model: Estimate, direct: DirectFidelity | None, is_complete: bool
) -> tuple[Estimate, Notice | None]:
    """The direct interval rules where the two disagree, and where the model has to fill gaps."""
    if direct is None:
        return model, None
    assert model.interval is not None
    (low, high), ends = model.interval, _range(direct, DIRECT_WIDTH)
    least, most = _range(direct, _DISAGREEMENT)
    value = math.nan if model.value is None else model.value
    is_direct = direct.value is not None and (model.undetermined or not is_complete)
    far = _range(direct, 2 * _DISAGREEMENT)
    if (
        high < least
        or low > most
        or (is_direct and (value < far[0] - 0.01 or value > far[1] + 0.01))
    ):
        found = (
            f"{direct.value:.3g} ± {direct.standard_error:.2g}"
            if direct.value is not None
            else f"from {ends[0]:.3g} to {ends[1]:.3g}"
        )
        notice = Notice(
            "direct_disagrees",
            f"The fit's fidelity is {value:.3g}, but with no model the counts give {found}. The "
            "interval is the direct one: quote that, and not the fitted value.",
        )
        return replace(model, interval=ends, undetermined=is_open(*ends)), notice
    if is_direct or (direct.value is not None and ends[1] - ends[0] < high - low):
        low, high = ends
    elif direct.value is None:
        low, high = max(low, ends[0]), min(high, ends[1])
    if 0 <= value <= 1 and far[0] <= value <= far[1]:
        low, high = min(low, value), max(high, value)
    return replace(
        model,
        interval=(min(low, high), max(low, high)),
        undetermined=model.undetermined and is_open(low, high),
    ), None
