"""Background counts in settings of which every outcome was counted for the same time.

    count(s, o) ~ Poisson(N_s·tr(E_{s,o} ρ) + b(s, o))

Given its setting's total, a count is signal or background in the ratio N_s : Σ_o b(s, o). The N_s
come from the totals less the background. They are one rate times each setting's exposure, unless
the totals contradict that.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import chdtrc

from torchqst.errors import InputError
from torchqst.measurement.base import POVM
from torchqst.measurement.coarse.rows import DerivedRows, is_counted
from torchqst.measurement.detectors.base import Detected, Shots, as_digits, as_index, on_axes
from torchqst.measurement.local import LocalPOVM
from torchqst.measurement.sampling import divide_counts
from torchqst.tensor import trains
from torchqst.tensor.mpo import MPO

_FALSE_ALARMS = 0.001


class Background(Detected):
    """`background` is (settings, outcomes); `totals` and `exposures` are (settings,).

    `totals` are the counts of the whole experiment, so any part of its shots has these effects too.
    """

    can_reorder = True

    def __init__(
        self,
        analysers: LocalPOVM,
        background: np.ndarray,
        totals: np.ndarray,
        exposures: np.ndarray,
        *,
        like: "Background | None" = None,
    ) -> None:
        """What the counts say of the kind of background and of source is taken from `like`."""
        super().__init__(analysers, f"{analysers.name} with background")
        shapes = [(self.settings, self.base**self.n), (self.settings,), (self.settings,)]
        for array, shape in zip((background, totals, exposures), shapes, strict=True):
            is_plain = array.shape == shape and array.dtype.kind in "iuf"
            if not is_plain or not ((array >= 0) & (array < np.inf)).all() or not exposures.any():
                raise InputError(
                    f"the background must be numbers of at least 0 of shape {shapes[0]}, with a "
                    "total and an exposure for each setting."
                )
        self.background, self.totals = background.astype(float), totals.astype(float)
        self.exposures = exposures.astype(float)
        used, noise = self.exposures > 0, self.background.sum(1)
        self.is_counted: bool = like.is_counted if like else is_counted(background[used])
        own = self.totals - noise
        steady = self.exposures * max(own.sum(), 1) / self.exposures.sum()
        variance = steady + noise * (1 + self.is_counted)
        misfit = ((own - steady)[used] ** 2 / variance[used]).sum()
        self.is_steady: bool = (
            like.is_steady if like else bool(chdtrc(max(used.sum() - 1, 1), misfit) > _FALSE_ALARMS)
        )
        signal = np.where(used & self.is_steady, steady, own.clip(1))
        #: The chance that a count is signal (settings,), and that it is background in each outcome.
        self.signal = signal / (signal + noise)
        self.noise = self.background / (signal + noise)[:, None]
        # An error in b moves a signal S by S/(S + b) times as much: a variance of at most S/4.
        self.scatter = 1.25 if self.is_counted else 1.0

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "detector_background": self.background,
            "detector_totals": self.totals,
            "detector_exposures": self.exposures,
        }

    def on(self, sites: list[int], analysers: LocalPOVM, merged: np.ndarray) -> "Background":
        """On `sites`, where setting s has become setting `merged[s]` of `analysers`."""
        sums = []
        for array in (
            on_axes(self.background, self.base, self.n, sites),
            self.totals,
            self.exposures,
        ):
            sums.append(np.zeros((analysers.settings, *array.shape[1:])))
            np.add.at(sums[-1], merged, array)
        return Background(analysers, *sums, like=self)

    def rows(self, setting: np.ndarray, outcomes: np.ndarray, device: torch.device) -> DerivedRows:
        signal = torch.from_numpy(self.signal[setting]).to(device)
        noise = torch.from_numpy(self.noise[setting, as_index(outcomes, self.base)]).to(device)
        return DerivedRows.of(
            self.analysers, setting, outcomes, lambda v: signal * v[1:] + noise * v[0], device
        )

    def sample(self, state: MPO, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        outcomes = self.analysers.sample(state, setting, rng)
        stray = np.flatnonzero(rng.random(len(setting)) >= self.signal[setting])
        ends = np.concatenate([[0], self.noise.cumsum()])
        size = self.noise.shape[1]
        first = setting[stray].astype(np.int64) * size
        level = rng.uniform(ends[first], ends[first + size])
        index = (np.searchsorted(ends, level, "right") - 1 - first).clip(0, size - 1)
        outcomes[stray] = as_digits(index, self.base, self.n)
        return outcomes

    def corrected(
        self, setting: np.ndarray, outcomes: np.ndarray, sites: Sequence[int]
    ) -> np.ndarray:
        shares = -on_axes(self.noise, self.base, self.n, sites)[setting]
        shares[np.arange(len(setting)), as_index(outcomes[:, sites], self.base)] += 1
        return shares

    def imputed(self, state: MPO, shots: Shots, rng: np.random.Generator) -> Shots:
        setting, outcomes, counts = shots
        cores = trains.stack(state.normalize().to_train())
        ideal = self.analysers.rows(setting, outcomes, cores.device).values(cores).numpy(force=True)
        signal = self.signal[setting] * ideal.clip(1e-300)
        noise = self.noise[setting, as_index(outcomes, self.base)]
        return setting, outcomes, rng.binomial(counts, signal / (signal + noise))

    def redrawn(self, analysers: list[LocalPOVM], rng: np.random.Generator) -> list[POVM]:
        parts = len(analysers)
        backgrounds = [self.background] * parts
        if self.is_counted:
            backgrounds = divide_counts(self.background, parts, rng)
        draws = zip(analysers, backgrounds, divide_counts(self.totals, parts, rng), strict=True)
        return [Background(*draw, self.exposures, like=self) for draw in draws]
