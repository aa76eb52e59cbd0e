"""The global measurements, by name and from arrays. docs/designs.md gives their limits."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchqst import validate
from torchqst.errors import InputError
from torchqst.measurement.designs import paulis, sic, unbiased
from torchqst.measurement.designs.base import NAMES, GlobalPOVM, dimension
from torchqst.measurement.designs.stabilizer import StabilizerPOVM, check_settings
from torchqst.measurement.designs.vectors import VectorPOVM, check_listable
from torchqst.randomness import haar_unitaries, stream


def global_sic(n: int, d: int = 2) -> GlobalPOVM:
    """A SIC-POVM in dimension d^n ≤ 64: one setting, whose outcome is a number below d^(2n).

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        A global POVM.

    Examples:
        >>> len(qst.simulate(qst.states.maximally_mixed(2), qst.povms.global_sic(2), 1000))
        16
    """
    size = dimension(n, d, NAMES["sic"], sic.MAX_DIMENSION)
    return VectorPOVM(sic.orbit(sic.fiducial(size)), d, kind="sic")


def mub(n: int, d: int = 2) -> GlobalPOVM:
    """All d^n + 1 mutually unbiased bases, a 2-design. Setting 0 is the computational basis.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        A global POVM.

    Examples:
        >>> qst.povms.mub(3).settings
        9
    """
    size = dimension(n, d, NAMES["mub"])
    if d == 2:
        return StabilizerPOVM(unbiased.generators(int(n)), kind="mub")
    check_listable(size * (size + 1), size, NAMES["mub"])
    return VectorPOVM(unbiased.vectors(int(n), int(d)), d, kind="mub")


def stabilizer(
    n: int, d: int = 2, *, bases: str = "auto", settings: int = 2500, seed: int = 0
) -> GlobalPOVM:
    """The stabilizer bases of qubits. All of them are a 3-design.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bases: "all", or those of "random" Cliffords. "auto" means all if there are at most
            `settings` of them.
        settings: The number of random ones.
        seed: Fixes the random draws.

    Returns:
        A global POVM.

    Examples:
        >>> qst.povms.stabilizer(2).settings
        15
    """
    if d != 2:
        raise InputError(f"stabilizer bases are for qubits, but d is {d}. Use povm=mub.")
    dimension(n, d, NAMES["stabilizer"])
    n, settings = int(n), validate.integer("settings", settings)
    if validate.choice("bases", bases, ("auto", "all", "random")) == "auto":
        bases = "all" if paulis.count_groups(n) <= settings else "random"
    check_settings(paulis.count_groups(n) if bases == "all" else settings, n)
    if bases == "all":
        return StabilizerPOVM(paulis.all_groups(n))
    return StabilizerPOVM(paulis.random_groups(n, settings, stream(seed, "bases")))


def global_haar(n: int, d: int = 2, *, settings: int = 100, seed: int = 0) -> GlobalPOVM:
    """Haar-random bases of the whole chain.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        settings: The number of settings.
        seed: Fixes the random draws.

    Returns:
        A global POVM.

    Examples:
        >>> qst.povms.global_haar(2, settings=20).settings
        20
    """
    size, settings = dimension(n, d, NAMES["haar"]), validate.integer("settings", settings)
    check_listable(settings * size, size, NAMES["haar"])
    return VectorPOVM(haar_unitaries(stream(seed, "bases"), (settings,), size), d, kind="haar")


def from_vectors(vectors: np.ndarray, d: int = 2) -> GlobalPOVM:
    """The effects |v⟩⟨v| of some vectors v on the whole chain.

    They are scaled by one common factor, after which each setting's must sum to the identity.

    Args:
        vectors: (outcomes, d^n) or (settings, outcomes, d^n)
        d: The dimension of a site.

    Returns:
        A global POVM.

    Examples:
        >>> qst.povms.from_vectors(np.eye(4)).n
        2
    """
    return VectorPOVM(vectors, d)


def from_stabilizers(stabilizers: Sequence[Sequence[str]] | np.ndarray) -> GlobalPOVM:
    """Bases given by n commuting Pauli strings each, such as [["XX", "ZZ"], ["XI", "IY"]].

    Bit j of an outcome is 0 where string j has eigenvalue +1.

    Args:
        stabilizers: The strings of each setting.

    Returns:
        A global POVM.

    Examples:
        >>> qst.povms.from_stabilizers([["XX", "ZZ"], ["XI", "IY"]]).settings
        2
    """
    return StabilizerPOVM(_generators(stabilizers))


def _generators(stabilizers: Sequence[Sequence[str]] | np.ndarray) -> np.ndarray:
    try:
        words = np.asarray(stabilizers)
    except ValueError:
        raise InputError("every setting must have the same number of stabilizers.") from None
    if words.dtype.kind not in "US" or words.ndim != 2 or not words.size:
        raise InputError(
            f"stabilizers must be strings (settings, n) such as 'XZ', not {words.dtype} of shape "
            f"{words.shape}."
        )
    check_settings(*words.shape)
    if words.dtype.kind == "S":
        words = np.char.decode(words, "latin-1")
    return paulis.from_letters(np.char.upper(words), words.shape[1])


def from_arrays(arrays: Mapping[str, np.ndarray]) -> GlobalPOVM:
    """The inverse of `GlobalPOVM.to_arrays`. The kind only names it; the effects are checked."""
    kind = _scalar(arrays, "global_kind")
    kind = validate.choice(
        "'global_kind'", kind.decode("latin-1") if isinstance(kind, bytes) else kind, NAMES
    )
    if ("vectors" in arrays) == ("stabilizers" in arrays):
        raise InputError(
            "a global measurement needs one array, 'vectors' or 'stabilizers', but there are "
            f"{'both' if 'vectors' in arrays else 'neither'}."
        )
    if "stabilizers" in arrays:
        return StabilizerPOVM(_generators(arrays["stabilizers"]), kind=kind)
    d = validate.integer("'d'", _scalar(arrays, "d"), minimum=2) if "d" in arrays else 2
    return VectorPOVM(arrays["vectors"], d, kind=kind)


def _scalar(arrays: Mapping[str, np.ndarray], name: str) -> object:
    array = np.asarray(arrays[name])
    if array.size != 1:
        raise InputError(f"'{name}' must be a single value, not of shape {array.shape}.")
    return array.item()
