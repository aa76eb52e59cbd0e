"""Maps on neighbouring sites, applied to a real train with truncation after each."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.tensor import MPO, linalg, trains
from torchqst.tensor.basis import gell_mann

# Squared singular values below this are rounding error.
_ROUNDING = 1e-28
# A map on two sites has d^8 entries.
MAX_LOCAL_DIMENSION = 6


def pair_map(operators: np.ndarray, d: int) -> Tensor:
    """ρ → Σ K·ρ·K† for `operators` (count, d², d²), as a real matrix in the Hermitian basis."""
    basis = np.stack([np.kron(a, b) for a in gell_mann(d) for b in gell_mann(d)])
    images = sum(operator @ basis @ operator.conj().T for operator in operators)
    matrix = basis.reshape(d**4, -1).conj() @ np.reshape(images, (d**4, -1)).T
    return torch.from_numpy(matrix.real.copy())


class Truncation:
    """Keeps the smallest bonds with which `count` truncations drop less than `aim` in all.

    `aim` is `tolerance` unless given. Where `bond_cap` costs more than `tolerance`, it refuses.
    """

    def __init__(
        self, bond_cap: int, tolerance: float, count: int, aim: float | None = None
    ) -> None:
        self.bond_cap = validate.integer("bond_cap", bond_cap, maximum=limits.MAX_BOND)
        self.tolerance = validate.positive("tolerance", tolerance, high=1)
        self.share = max((aim or self.tolerance) / (2 * max(count, 1)), _ROUNDING)
        #: The sum of ‖dropped‖² / ‖ρ‖² so far.
        self.discarded = 0.0

    def rank(self, weights: np.ndarray, most: int) -> int:
        """How many of these descending weights to keep. What they lose is booked."""
        tails = np.append(weights[::-1].cumsum()[::-1], 0)
        rank = min(most, max(1, int((tails > self.share).sum())))
        self.discarded += float(tails[rank])
        if self.discarded > max(self.tolerance, 1e6 * _ROUNDING):
            raise InputError(
                f"this state does not fit bond_cap={self.bond_cap}: truncation drops a weight "
                f"above tolerance={self.tolerance:g}. Raise one of them."
            )
        return rank


class Evolution:
    """A state that `sweep` changes. Sweeps run to the right and to the left in turn."""

    def __init__(self, start: MPO, truncation: Truncation) -> None:
        self._cores, _ = trains.right_orthogonalize(start.to_train())
        self._truncation = truncation
        self._mirrored = False

    def sweep(self, maps: Sequence[Tensor | None]) -> None:
        """Apply `maps[j]`, from `pair_map`, to sites j and j + 1. None leaves them alone."""
        cores, size = self._cores, self._cores[0].shape[1]
        for site, pair in enumerate(maps[::-1] if self._mirrored else maps):
            left, right = len(cores[site]), cores[site + 1].shape[2]
            if pair is None:
                u, rest = linalg.qr(cores[site].flatten(0, 1))
                rest = rest @ cores[site + 1].flatten(1)
            else:
                if self._mirrored:
                    pair = pair.view([size] * 4).permute(1, 0, 3, 2).reshape(pair.shape)
                both = cores[site].flatten(0, 1) @ cores[site + 1].flatten(1)
                u, s, vh = linalg.svd((pair @ both.view(left, -1, right)).view(left * size, -1))
                s = s / s.norm()
                rank = self._truncation.rank(s.square().numpy(), self._truncation.bond_cap)
                u, rest = u[:, :rank], s[:rank, None] * vh[:rank]
            cores[site], cores[site + 1] = u.reshape(left, size, -1), rest.reshape(-1, size, right)
        self._cores, self._mirrored = trains.mirror(cores), not self._mirrored

    def state(self) -> MPO:
        cores = trains.mirror(self._cores) if self._mirrored else self._cores
        return MPO.from_train(trains.unit_trace(cores), self._truncation.discarded)
