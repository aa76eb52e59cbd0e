"""A number from the fit, beside the same with no model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchqst.analysis.direct.local import Direct, direct_expectation, direct_purity
from torchqst.analysis.intervals.samples import Interval
from torchqst.analysis.quantities import Quantity
from torchqst.measurement import Counts
from torchqst.measurement.readout import recalibrated
from torchqst.randomness import stream
from torchqst.tensor import MPO

#: Standard errors on each side of a direct estimate. A little over 1.96, since counts are skewed.
DIRECT_WIDTH = 2.15
_CALIBRATIONS = 12


@dataclass(frozen=True)
class Estimate:
    """A number from the fit, and how far to trust it.

    For a function that gives an array, `value` and both ends of `interval` are arrays. Of complex
    numbers, the real and the imaginary parts each have their own ends.

    Attributes:
        value: The fit's.
        interval: The 95% interval for the state that was measured; None if error bars are off.
        direct: The estimate with no model, where the counts give one.
        direct_standard_error: Its standard error.
        undetermined: Whether states with very different values fit the counts equally well.

    Examples:
        >>> print(qst.analysis.Estimate(0.9, (0.88, 0.93)))
        0.9 (95%: 0.88 to 0.93)
    """

    value: Any
    interval: tuple[Any, Any] | None = None
    direct: float | None = None
    direct_standard_error: float | None = None
    undetermined: bool = False

    def __str__(self) -> str:
        if np.ndim(self.value):
            named = zip(
                ("value", "95% from", "to"), (self.value, *(self.interval or ())), strict=False
            )
            return "\n".join(
                f"{name}\n{np.array2string(array, precision=4)}" for name, array in named
            )
        text = with_interval(self.value, self.interval)
        if self.direct is not None:
            text += f"; direct {self.direct:.4g} ± {self.direct_standard_error:.2g}"
        return text


def with_interval(value: float, interval: Interval | None) -> str:
    """With enough digits to tell the ends apart."""
    if interval is None:
        return f"{value:.4g}"
    low, high = interval
    digits = next((k for k in range(4, 10) if abs(high - low) > 3 * 10.0**-k * abs(high)), 4)
    return f"{value:.{digits}g} (95%: {low:.{digits}g} to {high:.{digits}g})"


def point_estimate(quantity: Quantity, state: MPO, data: Counts) -> Estimate:
    """The fit's value and the direct one, with no interval. Column j of `data` is site j."""
    direct = _direct(quantity, data)
    if direct is not None:
        others = (_direct(quantity, other) for other in with_other_calibrations(data))
        direct = Direct(
            direct.value,
            with_calibration_noise(direct.standard_error, [o.value for o in others if o]),
        )
    return Estimate(quantity.of(state), None, *(direct or (None, None)))


def _direct(quantity: Quantity, data: Counts) -> Direct | None:
    if quantity.operator is not None:
        return direct_expectation(data, quantity.operator)
    direct = None if quantity.sites is None else direct_purity(data, quantity.sites)
    if direct is None or quantity.multiplicative:
        return direct
    value, error = direct
    return Direct(-math.log2(value), error / value / math.log(2)) if value > 2 * error else None


def with_other_calibrations(data: Counts) -> list[Counts]:
    """The same counts under readout calibrations that are as far from this one as the truth is."""
    found = []
    for draw in range(_CALIBRATIONS):
        (povm,) = recalibrated(data.povm, 1, stream(0, "calibration", draw))
        if povm is not data.povm:
            found.append(data.with_counts(data.counts))
            found[-1].povm = povm
    return found


def with_calibration_noise(standard_error: float, values: list[float]) -> float:
    """`values` are those under other calibrations. The factor allows for how few they are."""
    return (
        math.hypot(standard_error, 1.1 * float(np.std(values, ddof=1)))
        if len(values) > 1
        else standard_error
    )
