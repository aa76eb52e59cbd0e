"""A state to compare with, from a file or an array."""

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.arrays import is_npy, is_npz, parse_npy
from torchqst.io.formats.text_shots import content_lines, is_title
from torchqst.io.source import FilePath, decode, naming, read_bytes, shown
from torchqst.io.state import parse_state
from torchqst.tensor import MPO, PurifiedMPO


def load_target(path: FilePath, *, d: int = 2) -> MPO:
    """A state.npz, an .npy vector or density matrix, or a text file of amplitudes.

    The text has the real and the imaginary part of one amplitude a line, as QuCumber and NetKet
    write it. Site 0 is the most significant factor; `d` is the local dimension of a dense state.
    """
    with naming(path):
        content = read_bytes(path)
        if is_npz(content):
            return parse_state(content)
        return state_from_numpy(
            parse_npy(content) if is_npy(content) else _amplitudes(content), d=d
        )


def state_from_numpy(array: np.ndarray, *, d: int = 2) -> MPO:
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
        return pure_state(PurifiedMPO.from_vector(array.ravel(), d=d))
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"a state is a vector or a square matrix, not of shape {array.shape}.")
    if not abs(complex(array.trace()) - 1) < 0.01:
        raise InputError(f"the matrix has trace {array.trace():.4g}, but a state has trace 1.")
    return MPO.from_dense(array, d=d).normalize()


def pure_state(mps: PurifiedMPO) -> MPO:
    """|ψ⟩⟨ψ|, refused before its squared bonds exhaust the memory."""
    entries = sum(core.numel() ** 2 for core in mps.cores)
    if entries > limits.MAX_DENSE_DIMENSION**2:
        raise InputError(
            f"the state is too entangled for an MPO: its MPS has bond {max(mps.bond_dims)}, so the "
            f"MPO would take {entries * 16 / 2**30:,.1f} GiB, above the limit of 1 GiB."
        )
    return mps.to_mpo()


def _amplitudes(content: bytes) -> np.ndarray:
    rows, place = content_lines(decode(content), is_title)
    amplitudes = []
    for row, line in enumerate(rows):
        try:
            real, imaginary = map(float, line.split())
        except ValueError:
            raise InputError(
                f"{place(row)}: expected the real and the imaginary part of one amplitude, found "
                f"{shown(line)}. Save a density matrix with numpy.save."
            ) from None
        amplitudes.append(complex(real, imaginary))
    # A real 2×2 density matrix has the same layout.
    if not abs(np.linalg.norm(amplitudes) - 1) < 0.01:
        raise InputError(f"the amplitudes have norm {np.linalg.norm(amplitudes):.4g}, not 1.")
    return np.array(amplitudes)
