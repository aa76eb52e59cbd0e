"""The error bars of one reconstruction: which method gives each, and what the data leave open."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torchqst.analysis.direct.local import Direct, direct_expectation, direct_purity
from torchqst.analysis.intervals.refits import Refits
from torchqst.analysis.intervals.samples import Interval, Samples, close
from torchqst.analysis.pauli_sum import PauliSum
from torchqst.analysis.quantities import Quantity, parse_quantity
from torchqst.analysis.target import Target
from torchqst.correlations.marginals import Marginals
from torchqst.measurement import Counts
from torchqst.solvers import MLE
from torchqst.solvers.base import Fit, Problem
from torchqst.solvers.group import Group
from torchqst.solvers.likelihood.objectives import Likelihood
from torchqst.tensor import MPO, PurifiedMPO, trains

# A direct estimate gives the interval of strings this short, or if it is this precise.
_LOCAL_WEIGHT, _PRECISE = 2, 0.04
# Uhlmann's fidelity takes half a second above this dimension, so it gets only a few splits.
_CHEAP_DIMENSION, _FEW_SPLITS = 256, 4
_TESTED_BOND = 256


@dataclass(frozen=True)
class Estimate:
    """A number from the fit, and how far to trust it."""

    value: float
    #: The 95% interval for the state that was measured; None if error bars are off.
    interval: Interval | None = None
    #: The estimate with no model and its standard error, where the data give one.
    direct: float | None = None
    direct_standard_error: float | None = None
    #: Whether states with very different values fit the counts equally well.
    undetermined: bool = False

    def __str__(self) -> str:
        text = with_interval(self.value, self.interval)
        if self.direct is not None:
            text += f"; direct {self.direct:.4g} ± {self.direct_standard_error:.2g}"
        return text


def with_interval(value: float, interval: Interval | None) -> str:
    ends = f" (95%: {interval[0]:.4g} to {interval[1]:.4g})" if interval else ""
    return f"{value:.4g}{ends}"


def point_estimate(quantity: Quantity, state: MPO, data: Counts) -> Estimate:
    """The fit's value and the direct one, with no interval."""
    direct = None
    if quantity.operator is not None:
        direct = direct_expectation(data, quantity.operator)
    elif quantity.sites is not None:
        direct = direct_purity(data, quantity.sites)
        if direct is not None and not quantity.multiplicative:
            value, error = direct
            direct = (
                Direct(-math.log2(value), error / value / math.log(2))
                if value > 2 * error
                else None
            )
    return Estimate(quantity.of(state), None, *(direct or (None, None)))


class Uncertainty:
    """Refits of `data`. They start from `fit` if it is `trusted`, else from a new fit."""

    def __init__(
        self, problem: Problem, fit: Fit, *, trusted: bool, splits: int, progress: bool = False
    ) -> None:
        self.data, order = problem.data, fit.state.order
        if not trusted or fit.purification is None:
            cap = max(16, 4 * max(fit.state.bond_dims, default=1))
            run = MLE(bond_cap=min(cap, MLE.bond_cap)).start(
                Problem(self.data, seed=problem.seed, device=fit.state.device)
            )
            while not run.done:
                run.run_epoch()
            fit = run.fit()
        assert fit.purification is not None
        self._validation = fit.validation
        self.refits = Refits(
            self.data,
            PurifiedMPO(fit.purification.cores, order=order),
            splits=splits,
            seed=problem.seed,
            progress=progress,
        )

    def complete(self, quantity: Quantity, estimate: Estimate) -> Estimate:
        """`estimate` with its interval."""
        operator, (low, high) = quantity.operator, quantity.bounds
        if operator is not None and low == high:
            return replace(estimate, interval=(low, high))
        if operator is not None and (ends := _direct_interval(operator, estimate)):
            return replace(estimate, interval=close(ends, estimate.value, quantity.bounds))
        pushed = None
        if operator is not None:
            # Independent terms add their variances, which sets the scale of a long sum.
            scale = math.hypot(*(c for string, c in operator.terms.items() if string))
            pushed = self.refits.pushed(
                lambda train: operator.of_train(train.double(), self.refits.order) / scale
            )
        samples = Samples.of(quantity.of, self.refits, pushed)
        return _from_samples(samples, quantity, estimate)

    def purities(self, state: MPO) -> list[Estimate]:
        """Those of the first 1, 2, ..., n sites."""

        def of(state: MPO) -> np.ndarray:
            return np.exp(Marginals(state).log_purities().clip(-690, 690))

        samples = Samples.of(of, self.refits)
        return [
            _from_samples(
                samples.column(cut),
                Quantity(MPO.purity, (float(state.d) ** -(cut + 1), 1.0), True),
                Estimate(value),
            )
            for cut, value in enumerate(of(state).tolist())
        ]

    def fidelity(self, target: Target, value: float | None) -> Estimate | None:
        """None where the fidelity of a mixed state with `target` cannot be computed."""
        refits = self.refits
        if not target.has_fidelity:
            return None
        of = target.fidelity
        overlaps = [
            target.overlap(refits.state(x).to_train()) for x in (refits.centre, refits.purest.x)
        ]
        log_scale = math.log(max(*overlaps, 0.1 * math.exp(2 * target.log_norm), 1e-300))
        bonds = [refits.model.size.kappa**2] * (target.n - 1)

        def overlap(train: Tensor) -> Tensor:
            sign, log_modulus = target.log_overlap(trains.unstack(train.double(), bonds))
            return sign * (log_modulus - log_scale).exp()

        slow = not target.is_pure and target.d**target.n > _CHEAP_DIMENSION
        samples = Samples.of(
            of, refits, refits.pushed(overlap), splits=_FEW_SPLITS if slow else None
        )
        value = float(samples.centre[0]) if value is None else value
        estimate = _from_samples(samples, Quantity(of, (0.0, 1.0), True), Estimate(value))
        assert estimate.interval is not None
        low, high = estimate.interval
        # Relative errors never reach 0, which a fidelity can be.
        low = min(low, max(0.0, float(samples.interval().min())))
        if 0.5 < high < 1 and target.train is not None and self._could_be(target.train):
            high = 1.0
        return Estimate(value, (low, high), undetermined=estimate.undetermined)

    def _could_be(self, target: trains.Train) -> bool:
        """Whether the target itself passes a likelihood-ratio test at 5%.

        If it is the true state, no fit predicts fresh shots 20 times better, except by that chance.
        """
        refits = self.refits
        if max(trains.bond_dims(target), default=1) > _TESTED_BOND:
            return False
        rival, data = self._validation or (refits.state(refits.centre), self.data)
        allowed = math.log(20) + (0 if self._validation else refits.model.degrees_of_freedom / 2)
        likelihood = Likelihood(data, refits.device, Group(), "double")
        own, other = (likelihood.value(trains.stack(t)) for t in (target, rival.to_train()))
        return (own - other) * data.shots < allowed


def estimate(
    observable: str | Callable[[MPO], float],
    state: MPO,
    data: Counts,
    uncertainty: Uncertainty | None,
) -> Estimate:
    """An expression or a function of the state, with its interval if there are error bars."""
    quantity = (
        Quantity(lambda state: float(observable(state)))
        if callable(observable)
        else parse_quantity(observable, state.order, state.d)
    )
    found = point_estimate(quantity, state, data)
    return uncertainty.complete(quantity, found) if uncertainty else found


def _direct_interval(operator: PauliSum, estimate: Estimate) -> Interval | None:
    value, error = estimate.direct, estimate.direct_standard_error
    if value is None or error is None:
        return None
    low, high = operator.bounds
    if max(map(len, operator.terms)) > _LOCAL_WEIGHT and error > _PRECISE * (high - low) / 2:
        return None
    margin = float(ndtri(0.975)) * error
    return value - margin, value + margin


def _from_samples(samples: Samples, quantity: Quantity, estimate: Estimate) -> Estimate:
    """Along a flat valley the pushes find only part of what is open, so that case is widened."""
    low, high = samples.reach()[:, 0].tolist()
    if quantity.multiplicative:
        # An unseen coherence of a cat state leaves a factor of two open, at the least.
        undetermined = high - low > 0.2 and high > 1.5 * low
        if undetermined:
            samples = replace(samples, shares=np.ones_like(samples.shares))
        ends = samples.interval(multiplicative=True)
    else:
        undetermined = high - low > (quantity.bounds[1] - quantity.bounds[0]) / 3
        ends = np.array(quantity.bounds) if undetermined else samples.interval()
    return replace(
        estimate, interval=close(ends, estimate.value, quantity.bounds), undetermined=undetermined
    )
