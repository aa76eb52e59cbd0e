"""The primitive of both layouts: a fused gather, multiply and sum."""

import warnings
from functools import cache

import numpy as np
import torch
from torch import Tensor

# Sites between two rescalings of the running vectors. Effects are scaled to make a typical
# outcome's factor 1, and float32 then has room for 24 factors of 1/38 or of 38.
RESCALE_SITES = 24
TINY = 1e-30
# MKL's sparse product pays from this many terms on; in float32, only for rows up to this width.
_SPARSE_TERMS, _SPARSE_WIDTH = 4000, 9


def gather_sum(table: Tensor, indices: Tensor, offsets: Tensor, weights: Tensor | None) -> Tensor:
    """out[b] = Σ weights[i]·table[indices[i]] over offsets[b] ≤ i < offsets[b + 1]."""
    # torch.nn.functional.embedding_bag's argument checks cost as much as a small sum.
    return torch.embedding_bag(table, indices, offsets, False, 0, False, weights, True)[0]


def sorted_gather_sum(table: Tensor, indices: Tensor, offsets: Tensor, weights: Tensor) -> Tensor:
    """`gather_sum` for indices that rise within each sum: a CSR matrix times `table`.

    On a CPU with MKL that product is up to three times as fast.
    """
    width = table.shape[1]
    suits = table.dtype == torch.float64 or 1 < width <= _SPARSE_WIDTH
    if not (suits and len(indices) >= _SPARSE_TERMS and table.is_cpu and _has_sparse_product()):
        return gather_sum(table, indices, offsets, weights)
    shape = (len(offsets) - 1, len(table))
    matrix = torch.sparse_csr_tensor(
        offsets, indices, weights, shape, device=table.device, check_invariants=False
    )
    out = table.new_empty(shape[0], width)
    return torch.addmm(out, matrix, table, beta=0, out=out)


@cache
def _has_sparse_product() -> bool:
    with warnings.catch_warnings():
        # The first CSR tensor of a process warns that the layout is in beta.
        warnings.simplefilter("ignore")
        torch.ones(1, 1, device="cpu").to_sparse_csr()
    return bool(torch.backends.mkl.is_available())


def int32(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.int32)).to(device)


def steps(stop: int, step: int, device: torch.device) -> Tensor:
    return torch.arange(0, stop, step, dtype=torch.int32, device=device)


def repeat_offsets(starts: Tensor, length: int, times: int) -> Tensor:
    """The offsets of `times` copies, end to end, of sums that start at `starts`."""
    shifts = steps(length * (times + 1), length, starts.device)
    return torch.cat([(shifts[:-1, None] + starts).view(-1), shifts[-1:]])


def row_sums(matrix: Tensor) -> Tensor:
    """By GEMV, which is much faster than a reduction over a short axis."""
    return matrix @ matrix.new_ones(matrix.shape[1])


def row_norms(vectors: Tensor) -> Tensor:
    """A positive scale (rows, 1) of each row."""
    return row_sums(vectors.abs()).clamp_min_(TINY)[:, None]


def flat_transpose(matrix: Tensor) -> Tensor:
    """The columns of a tall matrix end to end. For a few, GEMM beats a strided copy fourfold."""
    columns = matrix.shape[1]
    if columns > 16 or matrix.is_cuda:
        return matrix.T.reshape(-1)
    return (torch.eye(columns, dtype=matrix.dtype, device=matrix.device) @ matrix.T).view(-1)
