"""The error bars of one reconstruction: which method gives each, and what the data leave open."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqst.analysis import quantities
from torchqst.analysis.intervals.estimate import DIRECT_WIDTH, Estimate, point_estimate
from torchqst.analysis.intervals.pushes import Extreme
from torchqst.analysis.intervals.refits import Refits
from torchqst.analysis.intervals.samples import Interval, Samples, close
from torchqst.analysis.quantities import Quantity, parse_quantity
from torchqst.analysis.target import Target
from torchqst.correlations.marginals import Marginals
from torchqst.errors import InputError
from torchqst.measurement import Counts
from torchqst.pauli_sum import PauliSum
from torchqst.tensor import MPO

# A direct estimate gives the interval of strings this short, or if it is this precise.
_LOCAL_WEIGHT, _PRECISE = 2, 0.04
# Uhlmann's fidelity takes half a second above this dimension, so it gets only a few refits.
_CHEAP_DIMENSION, _FEW_REFITS = 256, 8
# The share of a refit's error that may point straight away from a mixed target.
_ALIGNED = 0.85


@dataclass(frozen=True)
class Uncertainty:
    """Without `refits`, no model has passed the checks, and only direct estimates say anything."""

    state: MPO
    refits: Refits | None
    #: Whether the settings fix the state of every few adjacent sites.
    is_complete: bool
    #: A number that the purity of the whole chain is known to reach.
    least_purity: float = 0.0
    #: Fits that were pushed by a target.
    pushed: tuple[Extreme, ...] = ()

    def complete(self, quantity: Quantity, estimate: Estimate) -> Estimate:
        """`estimate` with its interval."""
        operator, (low, high) = quantity.operator, quantity.bounds
        if operator is not None and low == high:
            return replace(estimate, interval=(low, high))
        if operator is not None and (
            ends := _direct_interval(operator, estimate, self.refits is None)
        ):
            return replace(estimate, interval=close(ends, estimate.value, quantity.bounds))
        if quantity.sites is not None:
            return self._of_purity(quantity, estimate)
        if self.refits is None:
            return replace(estimate, interval=quantity.bounds, undetermined=True)
        pushed = list(self.pushed)
        if operator is not None:
            # Independent terms add their variances, which sets the scale of a long sum.
            scale = math.hypot(*(c for string, c in operator.terms.items() if string))
            order = self.state.order
            pushed += self.refits.pushed(
                lambda train: operator.of_train(train.double(), order) / scale
            )
        return _from_samples(Samples.of(quantity.of, self.refits, pushed), quantity, estimate)

    def _of_purity(self, quantity: Quantity, estimate: Estimate) -> Estimate:
        """An entropy's interval is that of its purity."""
        sites, is_entropy = quantity.sites or [], not quantity.multiplicative
        purity = quantities.purity(sites, self.state.d)
        value, direct, error = estimate.value, estimate.direct, estimate.direct_standard_error
        if is_entropy:
            value, direct = 2**-value, None if direct is None else 2**-direct
            error = direct and error and error * direct * math.log(2)
        samples = Samples.of(purity.of, self.refits, self.pushed) if self.refits else None
        found = self._purity(samples, len(sites), Estimate(value, None, direct, error))
        assert found.interval is not None
        low, high = found.interval
        interval = (bits(high), bits(low)) if is_entropy else (low, high)
        return replace(estimate, interval=interval, undetermined=found.undetermined)

    def purities(self) -> list[Estimate]:
        """Those of the first 1, 2, ..., n sites of the chain."""

        def of(state: MPO) -> np.ndarray:
            return np.exp(Marginals(state).log_purities().clip(-690, 690))

        samples = Samples.of(of, self.refits, self.pushed) if self.refits else None
        return [
            self._purity(samples and samples.column(cut), cut + 1, Estimate(value))
            for cut, value in enumerate(of(self.state).tolist())
        ]

    def _purity(self, samples: Samples | None, size: int, estimate: Estimate) -> Estimate:
        bounds = (float(self.state.d) ** -size, 1.0)
        if samples is None:
            if estimate.direct is None or estimate.direct_standard_error is None:
                least = self.least_purity if size == self.state.n else 0.0
                return replace(
                    estimate,
                    interval=close((least, 1.0), estimate.value, bounds),
                    undetermined=True,
                )
            ends = _around(estimate.direct, estimate.direct_standard_error)
            return replace(estimate, interval=close(ends, estimate.value, bounds))
        found = _from_samples(samples, Quantity(MPO.purity, bounds, True), estimate)
        if self.is_complete or size < self.state.n:
            return found
        # Coherences that no setting sees could make the state pure, whatever the model says.
        assert found.interval is not None
        low = min(found.interval[0], self.least_purity or 1.0)
        return replace(
            found,
            interval=close((low, 1.0), estimate.value, bounds),
            undetermined=is_open(low, 1.0),
        )

    def pushed_by(self, target: Target) -> "Uncertainty":
        """With the fits nearest to `target` and farthest: what they leave open is open for all."""
        if (refits := self.refits) is None:
            return self
        starts = (refits.centre, refits.extremes[0].x)
        overlaps = [target.overlap(refits.state(x).to_train()) for x in starts]
        log_scale = math.log(max(*overlaps, 0.1 * math.exp(2 * target.log_norm), 1e-300))

        def overlap(train: Tensor) -> Tensor:
            sign, log_modulus = target.log_overlap(refits.wide.model.unpadded(train))
            return sign * (log_modulus - log_scale).exp()

        return replace(self, pushed=(*self.pushed, *refits.pushed(overlap)))

    def fidelity(self, target: Target, value: float | None) -> Estimate:
        """For a target that has a fidelity with mixed states. `value` is the fit's."""
        if (refits := self.refits) is None:
            return Estimate(value, (0.0, 1.0), undetermined=True)
        slow = not target.is_pure and target.d**target.n > _CHEAP_DIMENSION
        samples = Samples.of(
            target.fidelity, refits, self.pushed, most=_FEW_REFITS if slow else None
        )
        value = float(samples.centre[0]) if value is None else value
        found = _from_samples(samples, Quantity(target.fidelity, (0.0, 1.0), True), Estimate(value))
        assert found.interval is not None
        low, high = found.interval
        # Relative errors never reach 0, which a fidelity can be.
        low = min(low, max(0.0, float(samples.interval().min())))
        if not target.is_pure:
            high = max(high, _with_lost_eigenvalues(float(samples.centre[0]), refits))
        return replace(found, interval=(low, high))

    def of_function(self, function: Callable[[MPO], np.ndarray], value: np.ndarray) -> Estimate:
        """Of each real and imaginary part of an array."""

        def flat(state: MPO) -> np.ndarray:
            return _parts(function(state).astype(value.dtype))

        ends = (
            np.array([[-np.inf], [np.inf]])
            if self.refits is None
            else Samples.of(flat, self.refits, self.pushed).interval(cautious=True)
        )
        low, high = (
            np.ascontiguousarray(end).view(value.dtype).reshape(value.shape)[()]
            for end in (np.minimum(ends[0], _parts(value)), np.maximum(ends[1], _parts(value)))
        )
        return Estimate(
            _plain(value), (_plain(low), _plain(high)), undetermined=self.refits is None
        )


def estimate(
    observable: str | Callable[[MPO], Any],
    state: MPO,
    data: Counts,
    uncertainty: Uncertainty | None,
) -> Estimate:
    """An expression or a function of the state, with its interval if there are error bars."""
    if not callable(observable):
        quantity = parse_quantity(observable, state.order, state.d)
        found = point_estimate(quantity, state, data)
        return uncertainty.complete(quantity, found) if uncertainty else found

    def function(state: MPO) -> np.ndarray:
        found = observable(state)
        array = found.numpy(force=True) if isinstance(found, torch.Tensor) else np.asarray(found)
        if array.dtype.kind not in "biufc" or not array.size:
            raise InputError(f"the function must give numbers, not {type(found).__name__}.")
        return array.astype(complex if array.dtype.kind == "c" else float)

    value = function(state)
    return uncertainty.of_function(function, value) if uncertainty else Estimate(_plain(value))


def bits(purity: float) -> float:
    return abs(math.log2(purity)) if purity else math.inf


def is_open(low: float, high: float) -> bool:
    """For a fidelity or purity. An unseen coherence of a cat state leaves a factor of two open."""
    return high - low > 0.2 and high > 1.5 * low


def _with_lost_eigenvalues(fidelity: float, refits: Refits) -> float:
    """The highest that Uhlmann's fidelity may be, if the central fit has this one.

    It depends on the roots of small eigenvalues, which every refit sets to 0 alike, so resampling
    does not show how much they add. The Bures angle is a distance, and its size between refits
    limits how much nearer to the target the true state can be.
    """

    def angle(fidelity: float) -> float:
        return math.acos(math.sqrt(min(fidelity, 1.0)))

    centre = Target(refits.state(refits.centre))
    error = np.mean([angle(centre.fidelity(refits.state(x))) for x in refits.partial[:4]])
    own = angle(fidelity)
    least = min(own - _ALIGNED * error, math.sqrt(max(0.0, own**2 - error**2)))
    return math.cos(max(0.0, least)) ** 2


def _parts(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(float)


def _plain(array: Any) -> Any:
    return array if np.ndim(array) else array.item()


def _around(value: float, error: float) -> Interval:
    return value - DIRECT_WIDTH * error, value + DIRECT_WIDTH * error


def _direct_interval(operator: PauliSum, estimate: Estimate, is_all: bool) -> Interval | None:
    value, error = estimate.direct, estimate.direct_standard_error
    if value is None or error is None:
        return None
    low, high = operator.bounds
    is_rough = max(map(len, operator.terms)) > _LOCAL_WEIGHT and error > _PRECISE * (high - low) / 2
    return None if is_rough and not is_all else _around(value, error)


def _from_samples(samples: Samples, quantity: Quantity, estimate: Estimate) -> Estimate:
    """Along a flat valley the pushes find only part of what is open, so that case is widened."""
    low, high = samples.reach()[:, 0].tolist()
    if quantity.multiplicative:
        undetermined = is_open(low, high)
        if undetermined:
            samples = replace(samples, shares=np.maximum(samples.shares, 1))
        ends = samples.interval(multiplicative=True)
    else:
        undetermined = high - low > (quantity.bounds[1] - quantity.bounds[0]) / 3
        ends = np.array(quantity.bounds) if undetermined else samples.interval(cautious=True)
    return replace(
        estimate, interval=close(ends, estimate.value, quantity.bounds), undetermined=undetermined
    )
