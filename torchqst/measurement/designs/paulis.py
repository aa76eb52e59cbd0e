"""Pauli strings as integers, and the stabilizer groups that they generate.

A string is a number in base 4, site 0 first, with I, X, Y, Z = 0, 1, 2, 3. That number is its index
in a full tensor, and up to a phase the product of two strings is the XOR of their numbers.
"""

import itertools
import math

import numpy as np

from torchqst.errors import InputError

_LOW_BITS = 0x55555555
_LETTERS = np.array(list("IXYZ"))


def _xz(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masks x and z with P = i^|x·z|·X^x·Z^z."""
    z = (strings >> 1) & _LOW_BITS
    return (strings & _LOW_BITS) ^ z, z


def from_xz(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The strings (...) with these bits (..., n) of X and of Z."""
    return (x ^ 3 * z) @ 4 ** np.arange(x.shape[-1])[::-1]


def to_letters(strings: np.ndarray, n: int) -> np.ndarray:
    digits = (strings[..., None] >> 2 * np.arange(n)[::-1]) & 3
    return np.ascontiguousarray(_LETTERS[digits]).view(f"U{n}")[..., 0]


def from_letters(words: np.ndarray, n: int) -> np.ndarray:
    letters = np.ascontiguousarray(words, f"U{n}").view("U1").reshape(*words.shape, n)
    bad = ~np.isin(letters, _LETTERS).all(-1) | (np.char.str_len(words) != n)
    if bad.any():
        setting, generator = np.argwhere(bad)[0]
        raise InputError(
            f"stabilizer {generator} of setting {setting}, {str(words[bad][0])[:40]!r}, is not {n} "
            "letters I, X, Y or Z. For a minus sign, flip that bit of the outcomes instead."
        )
    return np.searchsorted(_LETTERS, letters) @ 4 ** np.arange(n)[::-1]


def anticommute(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """1 where the strings anticommute, else 0."""
    (ax, az), (bx, bz) = _xz(a), _xz(b)
    return np.bitwise_count((ax & bz) ^ (az & bx)) & 1


def group(generators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The products of commuting generators (settings, n): strings and signs, (settings, 2^n).

    The most significant bit of a product's position says whether it has generator 0.
    """
    strings = np.zeros((len(generators), 1), dtype=np.int32)
    # Each product is i^power·X^x·Z^z. Overflow keeps the power modulo 4.
    power = np.zeros_like(strings, dtype=np.uint8)
    for generator in generators.astype(np.int32).T[::-1, :, None]:
        x, z = _xz(generator)
        swaps = np.bitwise_count(z & _xz(strings)[0])
        power = np.hstack([power, power + np.bitwise_count(x & z) + 2 * swaps])
        strings = np.hstack([strings, strings ^ generator])
    power = (power - np.bitwise_count(np.bitwise_and(*_xz(strings)))) & 3
    return strings, 1 - power.astype(np.int8)


def count_groups(n: int) -> int:
    """The number of stabilizer bases of n qubits."""
    return math.prod(2**k + 1 for k in range(1, n + 1))


def _fillings(shape: tuple[int, int], free: list[tuple[int, int]]) -> np.ndarray:
    """All binary matrices that are zero outside the entries `free`."""
    matrices = np.zeros((2 ** len(free), *shape), dtype=np.int64)
    for bit, (row, column) in enumerate(free):
        matrices[:, row, column] = (np.arange(len(matrices)) >> bit) & 1
    return matrices


def all_groups(n: int) -> np.ndarray:
    """Generators (bases, n) of every stabilizer basis, each once.

    The X parts of a group span a subspace, which has one reduced echelon form. Its orthogonal
    complement gives the generators made of Z alone, and what is left to choose is a symmetric
    matrix of Z parts on the pivots.
    """
    found = []
    for mask in itertools.product((True, False), repeat=n):
        pivots, others = np.flatnonzero(mask).tolist(), np.flatnonzero(~np.array(mask)).tolist()
        echelon = _fillings((n, n), [(p, o) for p in pivots for o in others if o > p])[:, None]
        upper = _fillings((n, n), list(itertools.combinations_with_replacement(pivots, 2)))
        on_pivots = np.diag(mask).astype(np.int64)
        z = (upper | upper.mT) + echelon.mT + np.eye(n, dtype=np.int64) - on_pivots
        found.append(from_xz(echelon + on_pivots, z).reshape(-1, n))
    return np.concatenate(found)


def random_groups(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Generators (count, n): the images of Z_0, ..., Z_{n-1} under uniformly random Cliffords.

    Each image of a Z, and then that of its X, is uniform among the strings that the earlier allow.
    """
    pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def draw(partner: np.ndarray | None) -> np.ndarray:
        result = np.zeros(count, dtype=np.int64)
        while len(rows := np.flatnonzero(result == 0)):
            strings = rng.integers(4**n, size=len(rows))
            for z, x in pairs:
                strings ^= anticommute(strings, x[rows]) * z[rows]
                strings ^= anticommute(strings, z[rows]) * x[rows]
            result[rows] = strings * (1 if partner is None else anticommute(strings, partner[rows]))
        return result

    for _ in range(n):
        image = draw(None)
        pairs.append((image, draw(image)))
    return np.stack([z for z, _ in pairs], axis=1)
