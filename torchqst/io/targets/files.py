"""A target from a file."""

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.arrays import is_npy, is_npz, parse_npy
from torchqst.io.formats.text_shots import content_lines, is_title
from torchqst.io.source import FilePath, decode, naming, read_bytes, shown
from torchqst.io.state import load_purification, parse_state
from torchqst.states.arrays import State, from_array


def read_file(path: FilePath, d: int) -> tuple[State, list[Notice]]:
    with naming(path):
        content = read_bytes(path)
        if is_npz(content):
            state, purification = parse_state(content), load_purification(path)
            return purification if purification and purification.kraus == 1 else state, []
        return from_array(parse_npy(content) if is_npy(content) else _amplitudes(content), d)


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
