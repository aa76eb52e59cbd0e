"""An orthonormal basis of Hermitian matrices, in which a Hermitian MPO is a real tensor train."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

PAULI = {
    "I": np.array([[1, 0], [0, 1]], dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]], dtype=complex),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}


@cache
def gell_mann(d: int) -> np.ndarray:
    """The generalised Gell-Mann matrices (d², d, d), each of norm 1, the identity first.

    For a qubit they are I, X, Y, Z over √2.
    """
    matrices = [np.eye(d, dtype=complex)]
    for row, column in zip(*np.triu_indices(d, 1), strict=True):
        for entry in (1, -1j):
            matrix = np.zeros((d, d), dtype=complex)
            matrix[row, column], matrix[column, row] = entry, np.conj(entry)
            matrices.append(matrix)
    for level in range(1, d):
        matrices.append(np.diag([1] * level + [-level] + [0] * (d - level - 1)).astype(complex))
    return np.stack([matrix / np.linalg.norm(matrix) for matrix in matrices])


@cache
@torch.inference_mode(False)  # Autograd could not use a tensor that was made in inference mode.
def hermitian_basis(d: int, device: torch.device) -> Tensor:
    return torch.from_numpy(gell_mann(d)).to(device)


def coefficients(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices (..., d, d) as real vectors (..., d²); tr(AB) becomes a dot product."""
    d = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], d * d)
    return np.ascontiguousarray((flat @ gell_mann(d).reshape(d * d, -1).conj().T).real)


def from_coefficients(vectors: np.ndarray) -> np.ndarray:
    """The inverse of `coefficients`."""
    return np.tensordot(vectors, gell_mann(round(vectors.shape[-1] ** 0.5)), axes=1)
