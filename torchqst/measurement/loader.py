"""The DataLoader of the paper's PSGD epochs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from torchqst import validate
from torchqst.measurement.counts import Counts, row_keys
from torchqst.randomness import stream

ZERO_ORDERS = ("random", "sequential")


class Batch(NamedTuple):
    """B rows. Its loss is Σ weight·(p - frequency)², and an epoch's losses add up to the whole."""

    setting: np.ndarray  # (B,)
    outcomes: np.ndarray  # (B, n)
    frequency: np.ndarray  # (B,) count / shots of the setting
    weight: np.ndarray  # (B,) the setting's share of the shots, times the outcomes it stands for


class _Epochs(IterableDataset[Batch]):
    def __init__(
        self, data: Counts, size: int, batch_size: int, zeros: str, reweight: bool, seed: int
    ) -> None:
        self.data, self.batch_size = data, batch_size
        self.zeros, self.reweight, self.seed = zeros, reweight, seed
        self.epoch = 0
        self.keys = row_keys(data.povm, data.setting, data.outcomes)
        self.used = np.flatnonzero(data.setting_shots)
        self.total: int = len(self.used) * data.povm.base**data.povm.width
        self.unseen = self.total - len(data)
        wanted = size - len(data) if size > len(data) else max(1, len(data) // 4)
        self.drawn = min(self.unseen, wanted)

    def __len__(self) -> int:
        return -(-(len(self.data) + self.drawn) // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        data = self.data
        rng = stream(self.seed, "epoch", self.epoch)
        zero_setting, zero_outcomes = self._zeros(rng)
        setting = np.concatenate([data.setting, zero_setting])
        outcomes = np.concatenate([data.outcomes, zero_outcomes.astype(data.outcomes.dtype)])
        frequency = (
            np.concatenate([data.counts, np.zeros(self.drawn)]) / data.setting_shots[setting]
        )
        weight = data.setting_shots[setting] / data.shots
        if self.reweight and self.drawn:
            weight[len(data) :] *= self.unseen / self.drawn
        order = rng.permutation(len(setting))
        for start in range(0, len(order), self.batch_size):
            rows = order[start : start + self.batch_size]
            yield Batch(setting[rows], outcomes[rows], frequency[rows], weight[rows])

    def _zeros(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`drawn` distinct rows that have no counts."""
        povm = self.data.povm
        size = len(self.data) + self.drawn
        if self.zeros == "sequential":
            setting, outcomes = self._unseen(*self._run(self._position(self.epoch), size))
            return setting[: self.drawn], outcomes[: self.drawn]
        if self.total <= 4 * size:
            setting, outcomes = self._unseen(*self._run(0, self.total))
        else:
            setting, outcomes = self._run(0, 0)
            while len(setting) < self.drawn:
                more = 2 * self.drawn
                setting, outcomes = self._unseen(
                    np.concatenate([setting, rng.choice(self.used, more)]),
                    np.concatenate([outcomes, rng.integers(povm.base, size=(more, povm.width))]),
                )
        chosen = rng.choice(len(setting), self.drawn, replace=False)
        return setting[chosen], outcomes[chosen]

    def _unseen(self, setting: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those rows that have no counts, each once, in their order."""
        keys, first = np.unique(row_keys(self.data.povm, setting, outcomes), return_index=True)
        nearest = self.keys[np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)]
        kept = np.sort(first[nearest != keys])
        return setting[kept], outcomes[kept]

    def _position(self, epoch: int) -> int:
        """Where, among all rows in order, the zero-count row stands at which an epoch starts."""
        rank = epoch * self.drawn % max(self.unseen, 1)
        places = np.searchsorted(self.used, self.data.setting).astype(object)
        for column in self.data.outcomes.T:
            places = places * self.data.povm.base + column.astype(object)
        return rank + int(np.count_nonzero(places - np.arange(len(places)) <= rank))

    def _run(self, start: int, length: int) -> tuple[np.ndarray, np.ndarray]:
        """`length` consecutive rows, wrapping around. `start` may exceed 64 bits."""
        povm = self.data.povm
        outcomes = np.empty((length, povm.width), dtype=np.int64)
        carry = np.arange(length)
        for site in reversed(range(povm.width)):
            start, digit = divmod(start, povm.base)
            carry, outcomes[:, site] = np.divmod(carry + digit, povm.base)
        return self.used[(carry + start) % len(self.used)], outcomes


def _whole_batch(batch: Batch) -> Batch:
    return batch


class EpochLoader(DataLoader[Batch]):
    """Each epoch has `size` rows, the paper's N, shuffled into batches of `batch_size`, its B.

    They are all the rows with counts, and zero-count rows taken at random or in sequence. N above
    the number K of outcomes means all K. Where N leaves no room for a zero-count row, the epoch
    grows to hold one for every four others: counts are never left out. With `reweight`, each
    zero-count row stands for its share of all of them, which makes the gradient unbiased.

    An epoch depends only on `seed` and on the number given to `set_epoch`.

    Args:
        data: The counts.
        size: N.
        batch_size: B.
        zeros: "random" or "sequential".
        reweight: Whether a zero-count row stands for its share of all of them.
        seed: Fixes the random draws.

    Examples:
        >>> data = qst.simulate(qst.states.w(6), "local_sic", 50)
        >>> [len(batch.frequency) for batch in EpochLoader(data, 200, 100)]
        [100, 100]
    """

    def __init__(
        self,
        data: Counts,
        size: int,
        batch_size: int,
        *,
        zeros: str = "random",
        reweight: bool = True,
        seed: int = 0,
    ) -> None:
        self._epochs = _Epochs(
            data,
            validate.integer("the epoch size", size),
            validate.integer("the batch size", batch_size),
            validate.choice("zeros", zeros, ZERO_ORDERS),
            reweight,
            seed,
        )
        # Batches come whole: collating them row by row costs 50 times as much.
        super().__init__(
            self._epochs,
            batch_size=None,
            collate_fn=_whole_batch,  # type: ignore[arg-type]
            generator=torch.Generator("cpu"),
        )

    def set_epoch(self, epoch: int) -> None:
        self._epochs.epoch = epoch

    def __iter__(self) -> Any:
        with torch.device("cpu"):  # torch draws a seed on the default device
            return super().__iter__()
