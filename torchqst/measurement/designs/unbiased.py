"""Complete sets of mutually unbiased bases in a dimension p^m, with p prime.

Beside the computational basis, each belongs to a symmetric matrix B over the integers modulo p. Two
bases are unbiased if their matrices differ by an invertible one. The Hankel matrices of the p^m
sequences that obey one irreducible linear recurrence do so: they multiply like a field.
"""

import itertools

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.designs import paulis


def _digits(p: int, m: int) -> np.ndarray:
    """All vectors (p^m, m) modulo p, in order."""
    return np.indices([p] * m).reshape(m, -1).T


def _irreducible(p: int, m: int) -> np.ndarray:
    """The c (m,) of the first x^m + Σ c_k·x^k that is no product of two polynomials modulo p."""
    products = {
        tuple(np.convolve([*a, 1], [*b, 1])[:m] % p)
        for degree in range(1, m // 2 + 1)
        for a, b in itertools.product(_digits(p, degree), _digits(p, m - degree))
    }
    return next(c for c in _digits(p, m) if tuple(c) not in products)


def _matrices(p: int, m: int) -> np.ndarray:
    polynomial, sequences = _irreducible(p, m), _digits(p, m)
    for _ in range(m - 1):
        sequences = np.column_stack([sequences, -sequences[:, -m:] @ polynomial % p])
    return sequences[:, np.add.outer(range(m), range(m))]


def generators(n: int) -> np.ndarray:
    """The stabilizers (2^n + 1, n) of the bases of n qubits."""
    identity = np.eye(n, dtype=np.int64)
    computational = paulis.from_xz(0 * identity, identity)
    return np.vstack([computational, paulis.from_xz(identity, _matrices(2, n))])


def vectors(n: int, d: int) -> np.ndarray:
    """The bases (d^n + 1, d^n, d^n), one vector a row."""
    p = next(factor for factor in range(2, d + 1) if d % factor == 0)
    exponent = round(np.log(d) / np.log(p))
    if p**exponent != d:
        raise InputError(
            f"a complete set of unbiased bases is known only where d is a power of a prime, and "
            f"{d} is none. Use povm=global_sic or povm=global_haar."
        )
    x = _digits(p, n * exponent)
    quadratic = np.einsum("xi,bij,xj->bx", x, _matrices(p, n * exponent), x)
    # Half of the quadratic form: modulo 2 it has none, and fourth roots of unity stand in.
    half = quadratic / 2 if p == 2 else quadratic * (p + 1) // 2
    turns = (half[:, None] + x @ x.T) % p / p
    return np.concatenate([np.eye(d**n)[None], np.exp(2j * np.pi * turns) / d ** (n / 2)])
