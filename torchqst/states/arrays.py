"""States from dense vectors and matrices."""

from typing import TypeAlias

import numpy as np

from torchqst import limits
from torchqst.errors import InputError, Notice
from torchqst.tensor import MPO, PurifiedMPO

State: TypeAlias = MPO | PurifiedMPO


def from_array(array: np.ndarray, d: int) -> tuple[State, list[Notice]]:
    """The MPO of a state vector, which is normalised, or of a density matrix of trace 1."""
    array = np.asarray(array)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError("a state must hold finite numbers, without NaN or infinity.")
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        if array.size > limits.MAX_DENSE_DIMENSION**2:
            raise InputError(
                f"{array.size:,} amplitudes are above the limit of "
                f"{limits.MAX_DENSE_DIMENSION**2:,}. Give the state as an MPS."
            )
        return PurifiedMPO.from_vector(array.ravel(), d=d).normalize(), []
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"a state is a vector or a square matrix, not of shape {array.shape}.")
    if not abs(complex(array.trace()) - 1) < 0.01:
        raise InputError(f"the matrix has trace {array.trace():.4g}, but a state has trace 1.")
    return MPO.from_dense(array, d=d).normalize(), []


def as_mpo(state: State) -> MPO:
    """|ψ⟩⟨ψ|, refused before its squared bonds exhaust the memory."""
    if isinstance(state, MPO):
        return state
    entries = sum(core.numel() ** 2 for core in state.cores)
    if entries > limits.MAX_DENSE_DIMENSION**2:
        raise InputError(
            f"the state is too entangled for an MPO: its MPS has bond {max(state.bond_dims)}, so the "
            f"MPO would take {entries * 16 / 2**30:,.1f} GiB, above the limit of 1 GiB."
        )
    return state.to_mpo()
