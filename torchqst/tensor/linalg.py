"""All matrix decompositions. One that fails is tried again in double precision on the CPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchqst.errors import DivergenceError


def _decompose(
    method: Callable[[Tensor], tuple[Tensor, ...]], matrix: Tensor
) -> tuple[Tensor, ...]:
    try:
        return method(matrix)
    except torch.linalg.LinAlgError:
        pass
    if not torch.isfinite(matrix).all():
        raise DivergenceError("a matrix to be decomposed holds NaN or infinity.")
    wide = torch.complex128 if matrix.is_complex() else torch.float64
    try:
        factors = method(matrix.to("cpu", wide))
    except torch.linalg.LinAlgError as error:
        raise DivergenceError(f"a decomposition failed in double precision: {error}") from error
    return tuple(
        factor.to(matrix.device, matrix.dtype if factor.is_complex() else matrix.real.dtype)
        for factor in factors
    )


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD: U, the singular values in descending order, and V†."""
    u, s, vh = _decompose(lambda m: torch.linalg.svd(m, full_matrices=False), matrix)
    return u, s, vh


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    q, r = _decompose(torch.linalg.qr, matrix)
    return q, r


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and the eigenvectors, as columns, of Hermitian matrices."""
    values, vectors = _decompose(torch.linalg.eigh, matrix)
    return values, vectors


class _GramSchmidt(torch.autograd.Function):
    """Q = L⁻¹A with LL† = AA†. The closed form of its gradient takes a third of autograd's time."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, absent: Tensor) -> Tensor:
        factor, _ = torch.linalg.cholesky_ex(torch.baddbmm(absent, matrices, matrices.mH))
        rows: Tensor = torch.linalg.solve_triangular(factor, matrices, upper=False)
        ctx.save_for_backward(factor, rows)
        return rows

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        factor, rows = ctx.saved_tensors
        lower = (slope @ rows.mH).tril_()
        lower.diagonal(dim1=1, dim2=2).mul_(0.5)
        across = torch.baddbmm(slope, lower + lower.mH, rows, alpha=-1)
        return torch.linalg.solve_triangular(factor.mH, across, upper=True), None


def orthonormal_rows(matrices: Tensor, absent: Tensor) -> Tensor:
    """Gram-Schmidt on the rows of a batch of matrices, differentiably and without a host sync.

    `absent` (batch, rows, rows) has 1 on its diagonal for the rows that are zero and stay so.
    The rows must be independent; a row of zeros gives NaN.
    """
    return _GramSchmidt.apply(matrices, absent)
