"""How far a set of vectors is from a t-design."""

import itertools
import math
from functools import lru_cache

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from torchqst import validate
from torchqst.errors import InputError
from torchqst.measurement.base import POVM, Design
from torchqst.measurement.designs.vectors import as_vectors
from torchqst.randomness import complex_normal, stream

_MOST_ENTRIES = 2**25
_DENSE_RANK = 200
_ROUNDING = 1e-10


def design_error(measurement: POVM | np.ndarray, t: int = 2) -> float:
    """The paper's δ: the least with (1 - δ)·Haar ≤ mean of (|w⟩⟨w|)^⊗t ≤ (1 + δ)·Haar.

    The w are the vectors at length 1, and the mean weighs each by its squared length.

    Args:
        measurement: A global POVM, or any vectors (count, dimension).
        t: The order of the design.

    Returns:
        δ. The theorems need it below 1.

    Examples:
        >>> from torchqst.measurement import povms
        >>> [round(design_error(povms.global_sic(2), t), 6) for t in (2, 3)]
        [0.0, 1.0]
    """
    t = validate.integer("t", t, maximum=8)
    if not isinstance(measurement, POVM):
        return _of_vectors(as_vectors(measurement), t)
    if measurement.design is None:
        raise InputError(f"δ is measured for global measurements, not for {measurement.name}.")
    return _of_povm(measurement.design, t)


@lru_cache(maxsize=1)
def _of_povm(povm: Design, t: int) -> float:
    if t <= 2 and povm.is_isotropic():
        return 0.0
    if t == 2 and (values := povm.second_moment()) is not None:
        return float(abs(len(values) * values - 1).max())
    _check_size(povm.settings * povm.outcomes, povm.dimension, t)
    return _of_vectors(povm.vectors(), t)


def _check_size(count: int, size: int, t: int) -> None:
    if count * math.comb(size + t - 1, t) > _MOST_ENTRIES:
        raise InputError(
            f"δ for t = {t} of {count:,} vectors of dimension {size:,} takes "
            f"{count * math.comb(size + t - 1, t):,} numbers, and the limit is {_MOST_ENTRIES:,}."
        )


def _of_vectors(vectors: np.ndarray, t: int) -> float:
    vectors = vectors.reshape(-1, vectors.shape[-1])
    _check_size(*vectors.shape, t)
    norms = np.linalg.norm(vectors, axis=1)
    vectors, norms = vectors[norms > 0], norms[norms > 0]
    # The rows of `powers` are the w^⊗t in an orthonormal basis of the symmetric subspace, on which
    # the Haar mean is I / rank.
    monomials = np.array(list(itertools.combinations_with_replacement(range(vectors.shape[1]), t)))
    rank = len(monomials)
    repeats = np.tril(monomials[:, :, None] == monomials[:, None, :]).sum(2).prod(1)
    powers = np.outer(
        norms / np.linalg.norm(norms), np.sqrt(rank * math.factorial(t) / repeats) + 0j
    )
    for factor in monomials.T:
        powers *= (vectors / norms[:, None])[:, factor]
    if rank <= _DENSE_RANK:
        return float(abs(np.linalg.eigvalsh(powers.conj().T @ powers) - 1).max())

    def excess(x: np.ndarray) -> np.ndarray:
        return ((powers @ x).conj() @ powers).conj() - x

    start = complex_normal(stream(0, "probe"), (rank,))
    # Lanczos cannot converge on rounding error.
    if (largest := float(abs(excess(start)).max())) < _ROUNDING:
        return largest
    operator = LinearOperator((rank, rank), excess, dtype=complex)
    return float(abs(eigsh(operator, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]))
