"""The paper's random states."""

import math

import numpy as np

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.randomness import stream
from torchqst.states.named import chain_size
from torchqst.tensor import MPO, PurifiedMPO


def random_purification(
    n: int, d: int, kappa: int, kraus: int, rng: np.random.Generator
) -> PurifiedMPO:
    """Cores whose real and imaginary parts are uniform in [-1, 1]."""
    bonds = [1, *[kappa] * (n - 1), 1]
    parts = [rng.uniform(-1, 1, (2, bonds[site], d, kraus, bonds[site + 1])) for site in range(n)]
    return PurifiedMPO(real + 1j * imaginary for real, imaginary in parts)


def random_mpdo(n: int, d: int = 2, *, bond: int = 4, kraus: int = 10, seed: int = 0) -> MPO:
    """The paper's random MPDO.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: That of the MPO, a square κ².
        kraus: The paper's K_ℓ; 1 makes the state pure.
        seed: Fixes the random draws.

    Returns:
        An MPO.

    Examples:
        >>> qst.states.random_mpdo(5, kraus=2)
        MPO(n=5, d=2, max_bond=4)
    """
    n, d = chain_size(n, d)
    kappa = math.isqrt(validate.integer("the state's bond", bond, maximum=limits.MAX_BOND))
    if kappa**2 != bond:
        raise InputError(f"the bond of a random MPDO is a square κ² (1, 4, 9, ...), not {bond}.")
    kraus = validate.integer("kraus", kraus, maximum=limits.MAX_BOND)
    return random_purification(n, d, kappa, kraus, stream(seed, "state")).to_mpo()


def random_mps(n: int, d: int = 2, *, bond: int = 4, seed: int = 0) -> MPO:
    """A random pure state.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: That of its MPO, the square of that of its MPS.
        seed: Fixes the random draws.

    Returns:
        An MPO.

    Examples:
        >>> round(qst.states.random_mps(20).purity(), 9)
        1.0
    """
    return random_mpdo(n, d, bond=bond, kraus=1, seed=seed)
