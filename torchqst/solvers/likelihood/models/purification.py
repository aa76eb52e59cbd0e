"""A purified MPO whose cores are isometries, whatever its parameters are.

The rows of each core, as a matrix (κ, d·K·κ), are orthonormalised inside the loss. All cores are
padded to one shape (n, κ, d, K, κ) and handled as a batch; a mask gives each cut its own bond.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchqst.randomness import complex_normal
from torchqst.solvers.likelihood.models.size import usable
from torchqst.tensor import linalg
from torchqst.tensor.canonical import Canonical

# Added to the Schmidt weights in the scaling of rows, so that unused ones stay under control.
_WEIGHT_FLOOR = 0.02


class Isometries:
    def __init__(self, bonds: Sequence[int], d: int, kraus: int, device: torch.device) -> None:
        self.bonds = usable(bonds, d * kraus)
        kappa = max(self.bonds)
        self.shape = (len(bonds) - 1, kappa, d, kraus, kappa)
        self.count = 2 * math.prod(self.shape)
        present = torch.from_numpy(np.arange(kappa) < np.array(self.bonds)[:, None])
        #: (n + 1, κ): 1 for the indices that each cut has.
        self.present = present = present.to(device, torch.float64)
        self._absent = torch.diag_embed(1 - present[:-1]).to(torch.complex128)
        mask = present[:-1, :, None, None, None, None] * present[1:, None, None, None, :, None]
        #: 0 for the parameters beyond a cut's bond.
        self.mask = mask.expand(*self.shape, 2).flatten()

    @property
    def degrees_of_freedom(self) -> int:
        """Real parameters less the unitary gauges."""
        d, total = self.shape[2], 0
        for left, right in zip(self.bonds, self.bonds[1:], strict=False):
            kraus = min(self.shape[3], left * d * right)
            total += 2 * left * d * kraus * right - kraus**2 - left**2 - right**2 + 1
        return max(total, 1)

    def cores(self, x: Tensor) -> Tensor:
        """The right-isometric cores (n, κ, d, K, κ)."""
        raw = torch.view_as_complex((x * self.mask).view(*self.shape, 2))
        return linalg.orthonormal_rows(raw.flatten(2), self._absent).view(self.shape)

    def parameters(
        self, cores: Sequence[np.ndarray], spread: float, rng: np.random.Generator
    ) -> Tensor:
        """Parameters near the purification `cores`, whatever its size.

        Its lightest bond and Kraus directions are dropped, or new ones get entries of size
        `spread`, since with none the gradient could never wake them.
        """
        n, kappa, d, kraus, _ = self.shape
        padded, weights = complex_normal(rng, self.shape), np.zeros((n, kappa))
        for site, (core, weight) in enumerate(zip(*schmidt_form(cores, self.bonds), strict=True)):
            left, _, kept, right = core[:, :, :kraus].shape
            padded[site] *= spread / math.sqrt(d * kraus * self.bonds[site + 1]) + 1e-6
            old = padded[site, :left, :, :kept, :right]
            old[...] = core[:, :, :kraus] + 1e-4 * old
            weights[site, :left] = weight
        # Orthonormalising divides a row's gradient by its length. A length of √(Schmidt weight)
        # thus evens out the curvature, which is proportional to that weight.
        device = self.mask.device
        lengths = torch.from_numpy(np.sqrt(weights + _WEIGHT_FLOOR)).to(device)
        isometries = self.cores(torch.view_as_real(torch.from_numpy(padded).to(device)).flatten())
        return torch.view_as_real(
            (isometries * lengths[..., None, None, None]).contiguous()
        ).flatten()


def as_chain(cores: Sequence[np.ndarray]) -> Canonical:
    """The purification as a train whose site index is (site, Kraus)."""
    return Canonical(core.reshape(len(core), -1, core.shape[3]) for core in cores)


def as_cores(chain: Canonical, d: int) -> list[np.ndarray]:
    return [core.reshape(len(core), d, -1, core.shape[2]) for core in chain.cores]


def schmidt_form(
    cores: Sequence[np.ndarray], bonds: Sequence[int]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Right isometries within `bonds`, and the Schmidt weights on the left of each.

    Bond and Kraus indices come by falling weight.
    """
    chain = as_chain(cores)
    spectra = [np.ones(1), *chain.truncate_to(0, bonds, 1e-14)]
    result, weights = as_cores(chain, cores[0].shape[1]), []
    for site, core in enumerate(result):
        weights.append(spectra[site][: len(core)])
        if core.shape[2] > 1:
            flat = (core * np.sqrt(weights[-1])[:, None, None, None]).swapaxes(2, 3)
            flat = flat.reshape(-1, core.shape[2])
            frame = np.linalg.eigh(flat.conj().T @ flat)[1][:, ::-1]
            result[site] = (core.swapaxes(2, 3) @ frame).swapaxes(2, 3)
    return result, weights
