"""From a purification's complex cores to the real cores of its state.

A doubled bond (a, a') carries a Hermitian matrix H, written as the real matrix Re H + Im H.
That map is an isometry and keeps entry [0, 0]. Its entries are listed in *shell order*, by
max(a, a'), so that a cut of bond k uses the leading k² indices however far it is padded.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqst.tensor.basis import gell_mann, hermitian_basis
from torchqst.tensor.native import COMPILED_SITES


@cache
def shell_order(kappa: int) -> np.ndarray:
    """The position (κ, κ) of each pair (a, a') on a doubled bond.

    Args:
        kappa: The bond before doubling.

    Returns:
        Positions that do not depend on `kappa`; that of (a, a) is a² + 2a.

    Examples:
        >>> shell_order(3).tolist()
        [[0, 1, 4], [2, 3, 5], [6, 7, 8]]
    """
    a, b = np.indices((kappa, kappa), np.int64)
    return np.where(a < b, b * b + a, a * a + a + b)


def double(
    cores: Tensor, bonds: Sequence[int] | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """The real cores of the state that a purification's cores describe, differentiably.

    Args:
        cores: Complex cores (n, left, d, K, right).
        bonds: The bond of each of the n + 1 cuts. Entries of `cores` beyond them count as zero,
            and on the CPU cost nothing.
        dtype: That of the result, by default the real one of `cores`.

    Returns:
        Cores (n, left², d², right²), with their bonds in `shell_order`.

    Examples:
        >>> double(torch.ones(5, 3, 2, 1, 3, dtype=torch.complex128), [1, 2, 3, 3, 2, 1]).shape
        torch.Size([5, 9, 4, 9])
    """
    dtype = dtype or cores.dtype.to_real()
    if bonds is None:
        return _Double.apply(cores).to(dtype)
    n, left, _, _, right = cores.shape
    sizes = np.array(bonds, np.int64)
    if (
        sizes.shape != (n + 1,)
        or sizes.min() < 1
        or sizes[:-1].max() > left
        or sizes[1:].max() > right
    ):
        raise ValueError(f"bonds must be {n + 1} sizes that fit cores {tuple(cores.shape)}.")
    if cores.device.type == "cpu" and n >= COMPILED_SITES:
        return _CompiledDouble.apply(cores, sizes, dtype)
    rows, columns = np.arange(left) < sizes[:-1, None], np.arange(right) < sizes[1:, None]
    live = torch.from_numpy(rows[:, :, None, None, None] & columns[:, None, None, None])
    return _Double.apply(cores * live.to(cores.device)).to(dtype)


class _CompiledDouble(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cores: Tensor, bonds: np.ndarray, dtype: torch.dtype) -> Tensor:
        from torchqst.tensor.native.doubling import double_cores

        n, left, d, _, right = cores.shape
        ctx.save_for_backward(cores)
        ctx.bonds = bonds
        kind = np.float32 if dtype == torch.float32 else np.float64
        train = np.zeros((n, left**2, d**2, right**2), kind)
        double_cores(train, *_operands(cores, bonds), None)
        return torch.from_numpy(train).to(dtype)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        from torchqst.tensor.native.doubling import double_cores

        (cores,) = ctx.saved_tensors
        gradient = np.zeros(cores.shape, np.complex128)
        slope = slope if slope.dtype == torch.float32 else slope.double()
        double_cores(slope.contiguous().numpy(force=True), *_operands(cores, ctx.bonds), gradient)
        return torch.from_numpy(gradient).to(cores.dtype), None, None


def _operands(
    cores: Tensor, bonds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    _, left, d, _, right = cores.shape
    array = np.ascontiguousarray(cores.numpy(force=True), np.complex128)
    return array, bonds, gell_mann(d), shell_order(max(left, right))


@cache
def _orders(kappa: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The pair at each position, and the position of each pair."""
    positions = torch.from_numpy(shell_order(kappa)).flatten().to(device)
    return positions.argsort(), positions


def _reorder(train: Tensor, left: int, right: int, way: int) -> Tensor:
    train = train.index_select(1, _orders(left, train.device)[way])
    return train.index_select(3, _orders(right, train.device)[way])


class _Double(torch.autograd.Function):
    """The gradient is written out: on small cores, autograd's costs as much as the kernel."""

    @staticmethod
    def forward(ctx: Any, cores: Tensor) -> Tensor:
        batch, left, d, kraus, right = ctx.shape = cores.shape
        basis = hermitian_basis(d, cores.device).to(cores.dtype)
        plain = cores.permute(0, 2, 3, 1, 4).reshape(batch, d, -1)
        # tr(σ X) = Σ σ[j, i] A[i] ⊗ conj(A[j]), with σ·A as (batch, d·K, d², left·right).
        weighted = (basis.transpose(0, 1).flatten(0, 1) @ plain).view(batch, d, d * d, kraus, -1)
        weighted = weighted.transpose(2, 3).reshape(batch, d * kraus, -1)
        ctx.save_for_backward(weighted)
        paired = weighted.mT @ plain.view(batch, d * kraus, -1).conj()
        paired = paired.view(batch, d * d, left, right, left, right)
        real = paired.real.permute(0, 2, 4, 1, 3, 5) + paired.imag.permute(0, 4, 2, 1, 3, 5)
        return _reorder(real.reshape(batch, left * left, d * d, right * right), left, right, 0)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        batch, left, d, kraus, right = ctx.shape
        (weighted,) = ctx.saved_tensors
        slope = _reorder(slope, left, right, 1).reshape(batch, left, left, d * d, right, right)
        paired = torch.complex(slope.permute(0, 3, 1, 4, 2, 5), -slope.permute(0, 3, 2, 4, 1, 5))
        paired = paired.reshape(batch, d * d, left * right, -1)
        gradient = weighted @ (paired + paired.mH).flatten(1, 2)
        return gradient.view(batch, d, kraus, left, right).permute(0, 3, 1, 2, 4)
