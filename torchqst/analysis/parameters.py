"""The errors of the parameters of the user's own model.

The covariance of the parameters is F⁺, for the Fisher information F. A parameter is known only if
it has no part in the null space of F.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from torchqst.analysis.intervals.estimate import Estimate, with_other_calibrations
from torchqst.analysis.verdict import Spoils, spoils
from torchqst.errors import Notice, listed
from torchqst.measurement import Counts
from torchqst.models.parameters import Parameters

_NORMAL_95 = 1.96
# Differences give F to about 1e-12 of its diagonal. This is far above that, and below any
# direction that shots could fix.
_NULL = 1e-8
# The information of one shot about a parameter of size 1, below which it is rounding error.
_NO_EFFECT = 1e-12


class Errors:
    """Those of the parameters of a fit, from shot noise and from a calibration's."""

    def __init__(self, parameters: Parameters, data: Counts) -> None:
        self.parameters, self.theta = parameters, parameters.get()
        fisher = parameters.fisher(data)
        acts = fisher.diagonal() * np.maximum(self.theta**2, 1) > _NO_EFFECT * data.shots
        self._scale = np.where(acts, fisher.diagonal(), np.inf) ** -0.5
        values, vectors = np.linalg.eigh(fisher * np.outer(self._scale, self._scale))
        null, known = vectors[:, values < _NULL], vectors[:, values >= _NULL] * self._scale[:, None]
        self._null = null @ null.T
        self.is_open = self._null.diagonal() > math.sqrt(_NULL)
        inverse = known / values[values >= _NULL] @ known.T
        gradient = self._gradient(data)
        shifts = [
            inverse @ (self._gradient(one) - gradient) for one in with_other_calibrations(data)
        ]
        self._variance = inverse.diagonal()
        self._calibration = np.mean(np.square(shifts), axis=0) if shifts else 0.0
        # Newton's step, in standard errors. A parameter that a bound holds need not move.
        room = np.where(gradient > 0, self.theta - parameters.low, parameters.high - self.theta)
        free = gradient * (room > 0.5 * np.sqrt(self._variance))
        self._distance = math.sqrt(max(free @ inverse @ free, 0))

    def _gradient(self, data: Counts) -> np.ndarray:
        device = self.parameters.device
        rows = data.povm.rows(data.setting, data.outcomes, device)
        return self.parameters.loss(rows, torch.from_numpy(data.counts * 1.0).to(device), 1.0)[1]

    def warnings(self) -> list[Notice]:
        found = []
        if self._distance > 1:
            message = (
                f"The fit ended {self._distance:.2g} standard errors from the best parameters. "
                "Start nearer, or give `bounds` within which the state is positive."
            )
            found.append(Notice("not_converged", message))
        if self.is_open.any():
            groups = connected_components(abs(self._null) > math.sqrt(_NULL))[1]
            parts = [self._describe(groups == g) for g in np.unique(groups[self.is_open])[:6]]
            found.append(Notice("not_identifiable", " ".join(parts)))
        return found

    def _describe(self, group: np.ndarray) -> str:
        names = [name for name, is_in in zip(self.parameters.names, group, strict=True) if is_in]
        values, vectors = np.linalg.eigh(self._null[np.ix_(group, group)])
        if len(names) == 1:
            return f"{names[0]} has no effect on these counts, to first order."
        text = f"{listed(names)} act alike on these counts, so they have no values."
        if np.count_nonzero(values < 0.5) != 1:
            return text
        weights = vectors[:, 0] / self._scale[group]
        weights /= weights[abs(weights).argmax()]
        terms = " ".join(f"{w:+.3g}·{name}" for w, name in zip(weights, names, strict=True))
        return f"{text} Near the fit, {terms} is known: {weights @ self.theta[group]:.4g}."

    def estimates(self, codes: Collection[str], inflation: float) -> dict[str, Estimate]:
        """By name. A parameter with no value has its bounds as its interval."""
        found, theta = self.parameters, self.theta
        is_withheld = self.is_open | spoils(codes, Spoils.FIT) | ("no_intervals" in codes)
        error = np.sqrt(self._variance * inflation + self._calibration)
        error = np.where(is_withheld | spoils(codes, Spoils.INTERVALS), np.inf, error)
        ends = (theta + np.array([[-_NORMAL_95], [_NORMAL_95]]) * error).clip(found.low, found.high)
        vectors = (np.where(is_withheld, np.nan, theta), *ends, theta, error)
        named = zip(*(found.by_name(vector).values() for vector in vectors), strict=True)
        estimates = {}
        for name, arrays in zip(found.shapes, named, strict=True):
            value, low, high, fitted, spread = (a if a.ndim else float(a) for a in arrays)
            estimate = Estimate(value, (low, high), fitted=fitted, standard_error=spread)
            estimates[name] = replace(estimate, undetermined=bool(np.isnan(value).any()))
        return estimates
