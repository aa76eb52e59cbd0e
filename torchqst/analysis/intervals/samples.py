"""95% intervals from the refits of the wide model. docs/error-bars.md explains the method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import stdtrit

from torchqst.analysis.intervals.refits import Extreme, Refits
from torchqst.tensor import MPO

Interval: TypeAlias = tuple[float, float]

# Halving the shots multiplies a bias that comes from positivity by √2, and a smooth one by 2. The
# bias is thus between 1 and 1/(√2 - 1) times the shift that halving causes. A bias that has
# stopped growing causes none, and 0 keeps the wide fit itself within the interval.
_BIAS_FACTORS = np.array([0.0, 1 / (math.sqrt(2) - 1)])
_SMALLEST = 1e-300


@dataclass(frozen=True)
class Samples:
    """Some quantities (..., k) in the refits."""

    centre: np.ndarray
    #: (splits, 2, k)
    halves: np.ndarray
    #: (extremes, k), and the share (extremes,) of the way to each that the data allow.
    extremes: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(
        cls,
        function: Callable[[MPO], np.ndarray | float],
        refits: Refits,
        pushed: list[Extreme] | None = None,
        *,
        splits: int | None = None,
    ) -> "Samples":
        extremes = [refits.purest, refits.most_mixed, *(pushed or [])]
        fits = [refits.centre, *(e.x for e in extremes), *refits.halves[: splits and 2 * splits]]
        values = np.stack([np.atleast_1d(function(refits.state(x))) for x in fits])
        first = 1 + len(extremes)
        halves = values[first:].reshape(-1, 2, values.shape[1])
        return cls(values[0], halves, values[1:first], np.array([e.share for e in extremes]))

    def column(self, index: int) -> "Samples":
        return self._map(lambda values: values[..., index : index + 1])

    def reach(self) -> np.ndarray:
        """The lowest and highest values (2, k) that the pushed fits show to be allowed."""
        moves = (self.extremes - self.centre) * self.shares[:, None]
        return self.centre + np.stack([moves.min(0, initial=0), moves.max(0, initial=0)])

    def interval(self, *, multiplicative: bool = False) -> np.ndarray:
        """The ends (2, k), before any bounds."""
        scale = _log if multiplicative else np.asarray
        centre, halves = scale(self.centre), scale(self.halves)
        splits = len(halves)
        # A half has twice the variance of the whole, so the difference of two has four times.
        deviation = np.sqrt(((halves[:, 0] - halves[:, 1]) ** 2).mean(0)) / 2
        noise = stdtrit(splits, 0.975) * deviation
        unbiased = centre - _BIAS_FACTORS[:, None] * (halves.mean((0, 1)) - centre)
        below, above = np.hypot(scale(self.reach()) - centre, noise)
        ends = np.stack([unbiased.min(0) - below, unbiased.max(0) + above])
        return np.exp(ends.clip(max=700)) if multiplicative else ends

    def _map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Samples":
        names = ("centre", "halves", "extremes")
        return replace(self, **{name: function(getattr(self, name)) for name in names})


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, _SMALLEST))


def close(ends: np.ndarray | Interval, value: float, bounds: Interval) -> Interval:
    """The ends, widened to hold the fit's own value, and cut to the possible ones."""
    low, high = np.clip([min(np.min(ends), value), max(np.max(ends), value)], *bounds).tolist()
    return low, high
