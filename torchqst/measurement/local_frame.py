"""The frame operator of a local measurement: a weighted sum, over settings, of one-site maps."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchqst import devices
from torchqst.errors import InputError
from torchqst.tensor import tangent, trains
from torchqst.tensor.trains import Train

_CHUNK_ENTRIES = 2**21
_SUMMED_BOND = 128
_MOST_EXACT_BOND = 512


class LocalFrame:
    def __init__(
        self, maps: np.ndarray, choices: np.ndarray, weights: np.ndarray, device: torch.device
    ) -> None:
        """`maps` (n, bases, d², d²); `choices` (settings, n) and `weights` (settings,)."""
        self._maps = torch.from_numpy(maps).to(device)
        self._choices = torch.from_numpy(choices.T.astype(np.int64)).to(device)
        self._weights = torch.from_numpy(weights).to(device)
        self._sites = torch.arange(len(maps), device=device)[:, None]

    def _terms(self, cores: Tensor, most: int | None = None) -> Iterator[Tensor]:
        """F(ρ) as stacked trains (n, settings, bond, d², bond), a chunk of settings at a time."""
        entries = _CHUNK_ENTRIES * min(devices.chunk_factor(cores.device), 16)
        step = most or max(1, entries // cores.numel())
        for start in range(0, len(self._weights), step):
            maps = self._maps[self._sites, self._choices[:, start : start + step]]
            maps[0] *= self._weights[start : start + step, None, None]
            n, terms, size, _ = maps.shape
            mapped = maps.flatten(1, 2) @ cores.transpose(1, 2).flatten(2)
            yield mapped.view(n, terms, size, cores.shape[1], -1).transpose(2, 3).contiguous()

    def contract(self, left: Tensor, right: Tensor, cores: Tensor) -> Tensor:
        total = torch.zeros_like(left)
        for terms in self._terms(cores):
            total += tangent.contract(left, right, terms)
        return total

    def energy(self, cores: Tensor) -> Tensor:
        total = cores.new_zeros(())
        for terms in self._terms(cores):
            total += tangent.overlaps(cores, terms).sum()
        return total

    def apply(self, train: Train) -> Train:
        bonds = trains.bond_dims(train)
        bond = max(bonds, default=1)
        if (
            min(len(self._weights) * bond, train[0].shape[1] ** (len(train) // 2))
            > _MOST_EXACT_BOND
        ):
            raise InputError(
                f"the exact gradient of {len(self._weights):,} settings has a bond above "
                f"{_MOST_EXACT_BOND}. Use solver.projection=tangent, which never forms it."
            )
        total: list[Train] = []
        for terms in self._terms(trains.stack(train), max(1, _SUMMED_BOND // bond)):
            total += [trains.unstack(term, bonds) for term in terms.unbind(1)]
            if len(total) > 1:
                total = [trains.round_train(trains.add(total), None)[0]]
        return total[0] if total else trains.scale(train, 0.0)
