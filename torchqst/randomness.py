"""Random streams. All draws are made by NumPy, so that a seed means the same on every device."""

import copy
import zlib
from collections.abc import Sequence

import numpy as np

from torchqst import validate


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """A generator that is independent of those with another purpose or other indices.

    A simulated state and a solver's random start thus differ even though they share a seed, and
    a resumed run finds its draws again without storing a generator.
    """
    seed = validate.integer("seed", seed, minimum=0)
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), len(indices), *indices])


def fork(rng: np.random.Generator, counts: Sequence[int]) -> list[np.random.Generator] | None:
    """Generators that each give the next of `counts` uniform numbers from `rng`, which skips them.

    None if `rng` is not of NumPy's default kind, which can jump ahead.
    """
    if not isinstance(bits := rng.bit_generator, np.random.PCG64):
        return None
    forks, before = [], bits.state
    for count in counts:
        forks.append(np.random.Generator(copy.copy(bits)))
        bits.advance(count)
    # Jumping drops the half of a number that is kept for the next small integer.
    bits.state = before | {"state": bits.state["state"]}
    return forks


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Complex Gaussian entries with E|z|² = 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def haar_unitaries(rng: np.random.Generator, shape: tuple[int, ...], d: int) -> np.ndarray:
    """Haar-random unitaries (*shape, d, d)."""
    q, r = np.linalg.qr(complex_normal(rng, (*shape, d, d)))
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    return q * (diagonal / abs(diagonal))[..., None, :]
