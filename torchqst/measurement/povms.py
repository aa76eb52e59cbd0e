"""The measurements, by name. The local ones are made here."""

import itertools
from collections.abc import Sequence

import numpy as np

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.measurement.designs import sic
from torchqst.measurement.designs.moments import design_error
from torchqst.measurement.designs.named import (
    from_stabilizers,
    from_vectors,
    global_haar,
    global_sic,
    mub,
    stabilizer,
)
from torchqst.measurement.local import LocalPOVM
from torchqst.randomness import haar_unitaries, stream

__all__ = [
    "design_error",
    "from_bases",
    "from_effects",
    "from_stabilizers",
    "from_unitaries",
    "from_vectors",
    "global_haar",
    "global_sic",
    "local_haar",
    "local_sic",
    "mub",
    "pauli",
    "stabilizer",
]

PAULI_LABELS = "XYZ"
#: The basis I, of a site that is not measured.
UNMEASURED = 3
# Rows are ⟨outcome 0| and ⟨outcome 1| of X, Y and Z; outcome 0 is eigenvalue +1.
PAULI_UNITARIES = (
    np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
)
_MOST_LISTED_SITES = 12
_MOST_UNITARY_ENTRIES = 2**26


def _sites(n: int) -> int:
    return validate.integer("n", n, maximum=limits.MAX_SITES)


def _projectors(unitaries: np.ndarray) -> np.ndarray:
    """U†|s⟩⟨s|U for each outcome s: (..., d, d) becomes (..., d, d, d)."""
    return unitaries.conj()[..., :, :, None] * unitaries[..., :, None, :]


def from_effects(
    effects: np.ndarray, n: int | None = None, *, name: str = "a local POVM"
) -> LocalPOVM:
    """A measurement with one setting.

    Args:
        effects: (outcomes, d, d) for all sites, or (n, outcomes, d, d).
        n: The number of sites, for the first shape.
        name: What summaries call it.

    Returns:
        A local POVM.

    Examples:
        >>> qst.povms.from_effects(np.array([np.diag([1, 0.1]), np.diag([0, 0.9])]), 5).n
        5
    """
    effects = np.asarray(effects)
    if (
        effects.dtype.kind not in "biufc"
        or effects.ndim not in (3, 4)
        or effects.shape[-1] != effects.shape[-2]
    ):
        raise InputError(
            f"effects must be numbers (outcomes, d, d) or (n, outcomes, d, d), not {effects.shape}."
        )
    if effects.ndim == 3:
        if n is None:
            raise InputError("give n, the number of sites that share these effects.")
        effects = np.broadcast_to(effects, (_sites(n), *effects.shape))
    elif n is not None and n != len(effects):
        raise InputError(f"the effects are for {len(effects)} sites, but there are {n}.")
    return LocalPOVM(effects[:, None], np.zeros((1, len(effects)), dtype=int), name=name)


def local_sic(n: int, d: int = 2) -> LocalPOVM:
    """The SIC-POVM on each site. For qubits it is the paper's, whose outcome 0 is |0⟩⟨0|/2.

    For qudits, outcome a·d + b belongs to X^a·Z^b·ψ, with the fiducial ψ of docs/designs.md.

    Args:
        n: The number of sites.
        d: The dimension of a site.

    Returns:
        A local POVM with one setting, and d² outcomes a site.

    Examples:
        >>> qst.povms.local_sic(3).effects.shape
        (3, 1, 4, 2, 2)
    """
    d = validate.integer("d", d, minimum=2, maximum=limits.MAX_LOCAL_DIMENSION)
    if d == 2:
        phases = np.exp(2j * np.pi * np.arange(3) / 3)
        kets = np.array([[1, 0]] + [[(1 / 3) ** 0.5, (2 / 3) ** 0.5 * phase] for phase in phases])
    else:
        kets = sic.orbit(sic.fiducial(d))
    return from_effects(_projectors(kets.conj()) / d, n, name="local SIC-POVM")


def from_bases(bases: Sequence[str] | np.ndarray) -> LocalPOVM:
    """Pauli settings, in which I stands for a site that is not measured.

    Such a site has a fourth basis with the effects identity and zero, so its outcome is always 0.

    Args:
        bases: Strings such as "XZY", or integers (settings, n) with X, Y, Z, I = 0, 1, 2, 3.

    Returns:
        The measurement, with one setting for each entry.

    Examples:
        >>> from_bases(["XZI", "IZY"]).choices.tolist()
        [[0, 2, 3], [3, 2, 1]]
    """
    choices = np.asarray(bases)
    if choices.dtype.kind in "US" and choices.ndim == 1 and choices.size:
        strings = np.char.upper(choices.astype(str))
        letters = strings.view(np.uint32).reshape(len(strings), -1)[:, : len(strings[0])]
        choices = np.where(letters == ord("I"), UNMEASURED, letters.astype(np.int32) - ord("X"))
        bad = ((choices < 0) | (letters > ord("Z"))).any(1)
        bad |= np.char.str_len(strings) != len(strings[0])
        if bad.any():
            raise InputError(
                f"basis '{strings[bad][0]}' is not {len(strings[0])} letters X, Y, Z or I."
            )
    if choices.ndim != 2:
        raise InputError("bases must be a list of strings such as 'XZY', one a setting.")
    effects, labels = _projectors(PAULI_UNITARIES), PAULI_LABELS
    if (choices == UNMEASURED).any():
        effects, labels = np.concatenate([effects, [[np.eye(2), np.zeros((2, 2))]]]), labels + "I"
    effects = np.broadcast_to(effects, (_sites(choices.shape[1]), *effects.shape))
    return LocalPOVM(effects, choices, name="Pauli bases", labels=labels)


def pauli(
    n: int, d: int = 2, *, bases: str = "auto", settings: int = 1000, period: int = 3, seed: int = 0
) -> LocalPOVM:
    """Pauli bases on qubits.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bases: "all" 3^n; "random" ones; or all that are "periodic". "auto" means all if there are
            at most `settings` of them, and random otherwise.
        settings: The number of random ones. Those that come up twice count once.
        period: That of the periodic ones.
        seed: Fixes the random draws.

    Returns:
        A local POVM.

    Examples:
        >>> qst.povms.pauli(100, bases="periodic").settings
        27
    """
    n, settings = _sites(n), validate.integer("settings", settings, maximum=2**28 // _sites(n))
    if d != 2:
        raise InputError(f"Pauli bases are for qubits, but d is {d}. Use local_sic or local_haar.")
    if validate.choice("bases", bases, ("auto", "all", "random", "periodic")) == "auto":
        bases = "all" if 3**n <= settings else "random"
    if bases == "random":
        drawn = stream(seed, "bases").integers(3, size=(settings, n), dtype=np.uint8)
        return from_bases(np.unique(drawn, axis=0))
    period = n if bases == "all" else min(n, validate.integer("period", period))
    if period > _MOST_LISTED_SITES:
        raise InputError(
            f"3^{period} Pauli bases are too many to list; the limit is 3^{_MOST_LISTED_SITES}. "
            "Use random bases, or periodic ones with a short period."
        )
    cells = np.array(list(itertools.product(range(3), repeat=period)), dtype=np.uint8)
    return from_bases(cells[:, np.arange(n) % period])


def from_unitaries(unitaries: np.ndarray) -> LocalPOVM:
    """Settings in which a unitary is applied to each site before a Z measurement.

    Args:
        unitaries: (settings, n, d, d)

    Returns:
        A local POVM.

    Examples:
        >>> hadamard = np.array([[1, 1], [1, -1]]) / 2**0.5
        >>> povm = qst.povms.from_unitaries(np.array([[hadamard, hadamard]]))
        >>> qst.simulate(qst.states.product(2, pattern="+-"), povm, 10).outcomes.tolist()
        [[0, 1]]
    """
    unitaries = np.asarray(unitaries)
    shape = unitaries.shape
    if unitaries.dtype.kind not in "biufc" or len(shape) != 4 or shape[2] != shape[3] or 0 in shape:
        raise InputError(f"unitaries must be numbers (settings, n, d, d), not {shape}.")
    unitaries = unitaries.astype(complex)
    defect = abs(unitaries @ unitaries.conj().swapaxes(2, 3) - np.eye(shape[2])).max((2, 3))
    if not (defect < 1e-5).all():
        setting, site = np.argwhere(~(defect < 1e-5))[0]
        raise InputError(f"the matrix of setting {setting}, site {site} is not unitary.")
    # Settings that reuse a few rotations share their effects, which the kernel's tables need.
    flat = unitaries.reshape(*shape[:2], -1)
    found = [np.unique(site, axis=0, return_inverse=True) for site in flat.swapaxes(0, 1)]
    most = max(len(distinct) for distinct, _ in found)
    table = np.stack([np.resize(distinct, (most, *shape[2:])) for distinct, _ in found])
    choices = np.stack([choice.ravel() for _, choice in found], axis=1)
    return LocalPOVM(_projectors(table), choices, name="local unitaries")


def local_haar(n: int, d: int = 2, *, settings: int = 500, seed: int = 0) -> LocalPOVM:
    """An independent Haar-random basis on each site in each setting.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        settings: The number of settings.
        seed: Fixes the random draws.

    Returns:
        A local POVM.

    Examples:
        >>> qst.povms.local_haar(10, settings=200).settings
        200
    """
    n, d = _sites(n), validate.integer("d", d, minimum=2, maximum=limits.MAX_LOCAL_DIMENSION)
    settings = validate.integer("settings", settings, maximum=_MOST_UNITARY_ENTRIES // (n * d**3))
    return from_unitaries(haar_unitaries(stream(seed, "bases"), (settings, n), d))
