"""A state seen through readout errors that are a train W (bond, x, o, bond) themselves.

    p(o | s) = Π_j Σ_x W_j[x, o_j] ⊗ ⟨E_{s,x}, ρ_j⟩

is a product of matrices again, of the two bonds together, so the kernel evaluates it.
"""

from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from torchqst.errors import InputError
from torchqst.measurement.local import LocalPOVM
from torchqst.tensor import trains
from torchqst.tensor.kernel import Kernel
from torchqst.tensor.trains import Train

_CHUNK_ENTRIES = 2**23


class ChainRows:
    """The kernel's site index is an outcome o and a direction in the span of a site's bases."""

    def __init__(
        self,
        analysers: LocalPOVM,
        channel: list[np.ndarray],
        setting: np.ndarray,
        outcomes: np.ndarray,
        device: torch.device,
    ) -> None:
        n, bases, k, size = analysers.vectors.shape
        flat = analysers.vectors.reshape(n, bases, -1)
        values, axes = np.linalg.eigh(flat.mT @ flat)
        axes = axes[..., -int((values > 1e-12 * values[:, -1:]).sum(1).max()) :]
        vectors = np.einsum("jbs,op->jbosp", flat @ axes, np.eye(k)).reshape(n, bases * k, -1)
        stacked = trains.stack([torch.from_numpy(core).flatten(1, 2) for core in channel]).numpy()
        stacked = stacked.reshape(n, -1, k, k, stacked.shape[3])
        maps = np.einsum("jxms,jaxob->jasomb", axes.reshape(n, k, size, -1), stacked)
        #: (n, bond, site index, d², bond)
        self._maps = torch.from_numpy(maps).flatten(2, 3).to(device)
        codes = analysers.codes(setting, outcomes)
        self._kernel = Kernel(codes, torch.from_numpy(vectors).to(device), k, analysers.settings)

    def _joined(self, cores: Tensor) -> Tensor:
        joined = torch.einsum("jlmr,jasmb->jlasrb", cores, self._maps.to(cores.dtype))
        return joined.flatten(4, 5).flatten(1, 2)

    def _pulled_back(self, gradient: Tensor) -> Tensor:
        split = gradient.unflatten(3, (-1, self._maps.shape[1])).unflatten(
            1, (-1, self._maps.shape[1])
        )
        return torch.einsum("jlasrb,jasmb->jlmr", split, self._maps.to(gradient.dtype))

    def values(self, cores: Tensor) -> Tensor:
        return self._kernel.values(self._joined(cores))

    def log_values(self, cores: Tensor) -> Tensor:
        return self._kernel.log_values(self._joined(cores))

    def log_likelihood(self, cores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        total, gradient = self._kernel.log_likelihood(self._joined(cores), weights)
        return total, self._pulled_back(gradient)

    def adjoint(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        gradient = self._kernel.adjoint(self._joined(left), self._joined(right), weights)
        return self._pulled_back(gradient)

    def add_to(self, train: Train, weights: Tensor, max_bond: int) -> NoReturn:
        raise InputError("init=spectral is not for correlated readout on a chain. Use init=auto.")


def draw_ideal(
    analysers: LocalPOVM,
    channel: list[np.ndarray],
    state: Train,
    setting: np.ndarray,
    outcomes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each shot an x from p(x | o, s), site by site, given the sites before and all of o."""
    cores = [core.numpy(force=True) for core in state]
    # For each site, [o, x, μ, bond, bond].
    joined = [np.einsum("lmr,axob->oxmlarb", *pair) for pair in zip(cores, channel, strict=True)]
    joined = [j.reshape(*j.shape[:3], j.shape[3] * j.shape[4], -1) for j in joined]
    step = max(1, _CHUNK_ENTRIES // (analysers.base * sum(j.shape[3] for j in joined)))
    drawn = np.empty_like(outcomes)
    for start in range(0, len(setting), step):
        part = slice(start, start + step)
        choices = analysers.choices[setting[part]].T
        effects = [table[bases] for table, bases in zip(analysers.vectors, choices, strict=True)]
        sites = list(zip(joined, effects, outcomes[part].T, strict=True))
        shots = np.arange(choices.shape[1])
        after, opened = np.ones((len(shots), 1)), []
        for matrices, effect, read in sites[::-1]:
            opened.append(_through(after, matrices.swapaxes(3, 4), effect, read))
            after = _scaled(opened[-1].sum(1))
        before = np.ones((len(shots), 1))
        for site, (matrices, effect, read) in enumerate(sites):
            cumulative = np.vecdot(opened.pop(), before[:, None]).clip(0).cumsum(1)
            level = rng.random((len(shots), 1)) * cumulative[:, -1:]
            drawn[part, site] = ideal = (cumulative[:, :-1] <= level).sum(1)
            before = _scaled(_through(before, matrices, effect, read)[shots, ideal])
    return drawn


def _through(
    vectors: np.ndarray, matrices: np.ndarray, effects: np.ndarray, read: np.ndarray
) -> np.ndarray:
    """Each shot's vector through one site for each x, (shots, x, bond).

    `matrices` is [o, x, μ, bond, bond], and `effects` is [shot, x, μ].
    """
    result = np.empty((len(vectors), matrices.shape[1], matrices.shape[4]))
    for outcome, own in enumerate(matrices):
        shots = np.flatnonzero(read == outcome)
        moved = np.tensordot(vectors[shots], own, (1, 2))
        result[shots] = np.einsum("sxm,sxmr->sxr", effects[shots], moved)
    return result


def _scaled(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors)).clip(1e-300)[:, None])
