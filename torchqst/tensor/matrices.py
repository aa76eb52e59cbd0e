"""Functions of dense Hermitian matrices, for states of a few sites."""

import torch
from torch import Tensor

from torchqst.tensor import linalg


def project_physical(matrices: Tensor) -> Tensor:
    """The nearest density matrices in the Frobenius norm: eigenvalues projected on the simplex."""
    values, vectors = linalg.eigh(matrices)
    descending = values.flip(-1)
    ranks = torch.arange(1, values.shape[-1] + 1, device=values.device)
    shift = ((descending.cumsum(-1) - 1) / ranks).amax(-1, keepdim=True)
    return (vectors * (values - shift).clamp_min(0)[..., None, :]) @ vectors.mH


def trace_distance(a: Tensor, b: Tensor) -> float:
    """‖a - b‖₁ / 2."""
    return float(linalg.eigh(a - b)[0].abs().sum() / 2)


def _root(matrix: Tensor) -> Tensor:
    values, vectors = linalg.eigh(matrix)
    # The square root would lift rounding errors of 1e-16 to 1e-8.
    return vectors * torch.where(values > 1e-14 * values[-1], values, 0).sqrt()


def uhlmann_fidelity(a: Tensor, b: Tensor) -> float:
    """(tr √(√a·b·√a))² of two positive matrices."""
    return float(linalg.svd(_root(a).mH @ _root(b))[1].sum() ** 2)
