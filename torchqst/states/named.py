"""States with a closed form."""

import numpy as np

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.tensor import MPO, PurifiedMPO

_KETS: dict[str, list[complex]] = {"+": [1, 1], "-": [1, -1], "r": [1, 1j], "l": [1, -1j]}


def chain_size(n: int, d: int) -> tuple[int, int]:
    """n and d, checked."""
    return (
        validate.integer("n", n, maximum=limits.MAX_SITES),
        validate.integer("d", d, minimum=2, maximum=limits.MAX_LOCAL_DIMENSION),
    )


def _uniform(core: np.ndarray, left: np.ndarray, right: np.ndarray, n: int) -> MPO:
    """The MPS with one core (bond, d, bond) on every site, between two boundary vectors."""
    cores = [core] * n
    cores[0] = np.tensordot(left, cores[0], axes=1)[None]
    cores[-1] = (cores[-1] @ right)[..., None]
    return PurifiedMPO.from_mps(cores).to_mpo()


def maximally_mixed(n: int, d: int = 2) -> MPO:
    """The identity over d^n.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        An MPO of bond 1.

    Examples:
        >>> round(qst.states.maximally_mixed(3).purity(), 9)
        0.125
    """
    n, d = chain_size(n, d)
    return MPO.product([np.eye(d) / d] * n)


def product(n: int, d: int = 2, *, pattern: str = "0") -> MPO:
    """A pure product state.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        pattern: Repeated along the chain: levels as digits, and +, -, r (|+i⟩) and l (|-i⟩).

    Returns:
        An MPO of bond 1.

    Examples:
        >>> round(qst.states.product(3, pattern="1+r").expectation("ZXY"), 9)
        -1.0
    """
    n, d = chain_size(n, d)
    kets = {str(level): np.eye(d)[level] for level in range(min(d, 10))}
    kets |= {letter: np.pad(ket, (0, d - 2)) / 2**0.5 for letter, ket in _KETS.items()}
    if not isinstance(pattern, str) or not pattern or set(pattern) - set(kets):
        raise InputError(
            f"pattern must be a string of {' '.join(kets)}, not {pattern!r}. "
            "On the command line, quote digits twice: \"state.pattern='01'\"."
        )
    chosen = [kets[pattern[site % len(pattern)]] for site in range(n)]
    return MPO.product(np.outer(ket, ket.conj()) for ket in chosen)


def ghz(n: int, d: int = 2) -> MPO:
    """Σ_k |k…k⟩ / √d.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        An MPO of bond d².

    Examples:
        >>> round(qst.states.ghz(3).expectation("XYY"), 9)
        -1.0
    """
    n, d = chain_size(n, d)
    return _uniform(np.eye(d)[:, :, None] * np.eye(d), np.ones(d), np.ones(d), n)


def w(n: int, d: int = 2) -> MPO:
    """The equal superposition of a single 1 among 0s.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        An MPO of bond 4.

    Examples:
        >>> round(qst.states.w(4).expectation("sum(Z)"), 9)
        2.0
    """
    n, d = chain_size(n, d)
    core = np.zeros((2, d, 2))
    core[0, 0, 0] = core[0, 1, 1] = core[1, 0, 1] = 1
    return _uniform(core, np.array([1, 0]), np.array([0, 1]), n)


def cluster(n: int, d: int = 2) -> MPO:
    """|+…+⟩ after a controlled Z between all neighbours.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        An MPO of bond d².

    Examples:
        >>> round(qst.states.cluster(5).expectation("Z1 X2 Z3"), 9)
        1.0
    """
    n, d = chain_size(n, d)
    phases = np.exp(2j * np.pi * np.outer(range(d), range(d)) / d)
    return _uniform(phases[:, :, None] * np.eye(d), np.eye(d)[0], np.ones(d), n)
