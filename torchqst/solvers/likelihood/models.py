"""The parameters of a purified MPO that is positive with trace 1 whatever they are.

The rows of each core, as a matrix (κ, d·K·κ), are orthonormalised inside the loss. All cores are
padded to one shape (n, κ, d, K, κ) and handled as a batch; a mask keeps the bonds near the ends as
small as they can be.
"""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchqst.randomness import complex_normal
from torchqst.tensor import PurifiedMPO, linalg, trains
from torchqst.tensor.doubling import double, shell_order

# Added to the Schmidt weights in the scaling of rows, so that unused ones stay under control.
_WEIGHT_FLOOR = 0.02


class Model(Protocol):
    """A map from a real vector of parameters to a state that is positive with trace 1."""

    def train(self, x: Tensor) -> Tensor:
        """The state as a stacked real train, through which autograd takes the gradient back."""

    def purification(self, x: Tensor) -> PurifiedMPO: ...


class Purification:
    """The model of bond `kappa` and Kraus dimension `kraus`. Its parameters are a real vector."""

    def __init__(self, n: int, d: int, kappa: int, kraus: int, device: torch.device) -> None:
        self.bonds = trains.largest_bonds(n, d * kraus, kappa)
        self.kappa, self.kraus = max(self.bonds), kraus
        self.shape = (n, self.kappa, d, kraus, self.kappa)
        present = torch.from_numpy(np.arange(self.kappa) < np.array(self.bonds)[:, None])
        present = present.to(device, torch.float64)
        self._absent = torch.diag_embed(1 - present[:-1]).to(torch.complex128)
        mask = present[:-1, :, None, None, None, None] * present[1:, None, None, None, :, None]
        self._mask = mask.expand(*self.shape, 2).flatten()
        # The identity on each bond, of norm 1, as a vector on the doubled bond.
        self._identities = present.new_zeros(n + 1, self.kappa**2)
        diagonal = shell_order(self.kappa).diagonal().tolist()
        self._identities[:, diagonal] = present / present.sum(1, keepdim=True).sqrt()

    @property
    def degrees_of_freedom(self) -> int:
        """Real parameters less the unitary gauges."""
        d, total = self.shape[2], 0
        for left, right in zip(self.bonds, self.bonds[1:], strict=False):
            kraus = min(self.kraus, left * d * right)
            total += 2 * left * d * kraus * right - kraus**2 - left**2 - right**2 + 1
        return max(total, 1)

    def cores(self, x: Tensor) -> Tensor:
        """The right-isometric cores (n, κ, d, K, κ)."""
        raw = torch.view_as_complex((x * self._mask).view(*self.shape, 2))
        return linalg.orthonormal_rows(raw.flatten(2), self._absent).view(self.shape)

    def train(self, x: Tensor) -> Tensor:
        """The state as a stacked real train of bond κ²."""
        return double(self.cores(x), self.bonds)

    def correlation(self, train: Tensor) -> Tensor:
        """The penalty: the squared norm of all that the site maps take from or put on a bond.

        It is 0 only for a product state, and leaves the one-site states free.
        """
        plain = self._identities[:-1, None] @ train.flatten(2)
        plain = plain.view(len(train), train.shape[2], -1) @ self._identities[1:, :, None]
        return train.square().sum() - plain.square().sum()

    def purification(self, x: Tensor) -> PurifiedMPO:
        cores, bonds = self.cores(x), self.bonds
        return PurifiedMPO(
            core[:left, :, :, :right].clone()
            for core, left, right in zip(cores, bonds, bonds[1:], strict=False)
        )

    def parameters(self, state: PurifiedMPO, noise: float, rng: np.random.Generator) -> Tensor:
        """Parameters near `state`, whatever its size.

        Its lightest bond and Kraus directions are dropped, or new ones get entries of size
        `noise`, since with none the gradient could never wake them.
        """
        old, weights = _schmidt_form(state)
        n, kappa, d, kraus, _ = self.shape
        fresh = torch.from_numpy(complex_normal(rng, self.shape)).to(old.device)
        cores = fresh * (noise / math.sqrt(d * kraus * kappa) + 1e-6)
        kept_bond, kept_kraus = min(kappa, old.shape[1]), min(kraus, old.shape[3])
        kept = cores[:, :kept_bond, :, :kept_kraus, :kept_bond]
        kept.copy_(old[:, :kept_bond, :, :kept_kraus, :kept_bond] + 1e-4 * kept)
        # Orthonormalising divides a row's gradient by its length. A length of √(Schmidt weight)
        # thus evens out the curvature, which is proportional to that weight.
        lengths = weights.new_full((n, kappa), _WEIGHT_FLOOR)
        lengths[:, :kept_bond] += weights[:, :kept_bond]
        cores = (
            self.cores(torch.view_as_real(cores).flatten()) * lengths.sqrt()[..., None, None, None]
        )
        return torch.view_as_real(cores.contiguous()).flatten()


def _schmidt_form(state: PurifiedMPO) -> tuple[Tensor, Tensor]:
    """Padded right isometries, bond and Kraus indices by falling weight, and the bonds' weights."""
    bond, kraus = max(state.bond_dims, default=1), state.kraus
    flat = [
        torch.nn.functional.pad(core, (0, 0, 0, kraus - core.shape[2])).flatten(1, 2)
        for core in state.cores
    ]
    cores = trains.stack(trains.right_orthogonalize(flat)[0])
    densities = [torch.eye(1, bond, dtype=cores.dtype, device=cores.device)[0].diag()]
    for core in cores:
        densities.append(core.flatten(0, 1).mH @ (densities[-1] @ core.flatten(1)).view(-1, bond))
    weights, frames = (part.flip(-1) for part in linalg.eigh(torch.stack(densities)))
    cores = torch.einsum("nax,namb,nby->nxmy", frames[:-1].conj(), cores, frames[1:])
    cores, weights = cores.unflatten(2, (state.d, kraus)), weights[:-1].clamp_min(0)
    usage = torch.einsum("na,naikb,nailb->nkl", weights.to(cores.dtype), cores.conj(), cores)
    return torch.einsum("naikb,nkl->nailb", cores, linalg.eigh(usage)[1].flip(-1)), weights
