"""The measurement that the user gives: by name, as an .npy file, or as an object."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, shown
from torchqst.io.arrays import parse_npy
from torchqst.io.source import FilePath, naming, option, read_bytes
from torchqst.measurement import POVM, LocalPOVM, povms
from torchqst.measurement.counting.paulis import is_ideal_pauli, is_pauli

POVMSpec: TypeAlias = FilePath | np.ndarray | POVM | Callable[[int], POVM] | None

_NAMED: dict[str, Callable[[int], POVM]] = {
    "local_sic": povms.local_sic,
    # These two name a kind of measurement; the settings are always the file's.
    "pauli": lambda n: povms.pauli(n, bases="periodic", period=1),
    "local_haar": lambda n: povms.local_haar(n, settings=2),
}


def load_povm(path: FilePath, n: int | None = None) -> LocalPOVM:
    """The effects in an .npy: (outcomes, d, d) for each of n sites, or (n, outcomes, d, d).

    Args:
        path: The .npy file.
        n: The number of sites, if the file has the effects of one.

    Returns:
        A measurement with one setting.

    Examples:
        >>> np.save("effects.npy", [np.diag([1, 0]), np.diag([0, 1])])
        >>> qst.io.load_povm("effects.npy", 3).n
        3
    """
    with naming(path):
        return povms.from_effects(parse_npy(read_bytes(path)), n)


def load_vectors(path: FilePath, d: int = 2) -> POVM:
    """The measurement of `povms.from_vectors`, for the array in a file."""
    with naming(path):
        return povms.from_vectors(parse_npy(read_bytes(path)), d)


def what_was_measured(own: POVM | None, spec: POVMSpec, width: int, has_settings: bool) -> POVM:
    """What was measured, from the source's word and the caller's."""
    if spec is None:
        if own is None:
            raise InputError(
                "it lists outcomes, but not what was measured. Give the effects with povm=file "
                "povm.path=effects.npy (in Python, povm='effects.npy'). povm=local_sic is one "
                "particular tetrahedron, whose outcome 0 is |0⟩; the orientation and the order "
                "of the outcomes matter, and a wrong one gives a wrong state that fits. Pauli "
                f"data needs a basis column, or its file of bases: {option('bases', 'FILE')}."
            )
        return own
    if isinstance(spec, str) and spec in _NAMED:
        spec = _NAMED[spec]
    given = _build(spec, width if own is None else own.n)
    if own is not None:
        return _reconcile(own, given, by_name=callable(spec))
    if given.settings > 1 and not has_settings:
        raise InputError(
            f"povm is {given.name} in several settings, but no row says in which it was taken. "
            f"Add a basis column, give a file of bases with {option('bases', 'FILE')}, or use "
            "NPZ."
        )
    if given.settings > 1 and callable(spec):
        raise InputError("its 'setting' has no 'bases' or 'unitaries' to index. Add them.")
    if given.width != width:
        raise InputError(f"an outcome has {width} sites, but povm is for {given.width}.")
    return given


def _build(spec: Any, n: int) -> POVM:
    if isinstance(spec, POVM):
        return spec
    if callable(spec):
        return spec(n)
    if isinstance(spec, str) and "." not in spec and not os.path.exists(spec):
        raise InputError(
            f"povm must be one of {', '.join(_NAMED)}, an .npy file of effects or a POVM, "
            f"not {shown(spec)}."
        )
    if isinstance(spec, str | os.PathLike):
        return load_povm(spec, n)
    return povms.from_effects(spec, n)


def _reconcile(own: POVM, given: POVM, *, by_name: bool) -> POVM:
    """The measurement, where both the source and the caller state one."""
    if (ours := own.local) is not None and (theirs := given.local) is not None:
        fits = ours.effects.shape == theirs.effects.shape
        same = fits and np.allclose(ours.effects, theirs.effects, atol=1e-6)
        if same and (is_pauli(given) or np.array_equal(ours.choices, theirs.choices)):
            return own
        if fits and is_ideal_pauli(ours) and is_pauli(given):
            # Letters name the bases, and the caller knows their true effects.
            return LocalPOVM(theirs.effects, ours.choices, name=given.name, labels=theirs.labels)
        # A name that stands for one fixed POVM must also match in its effects.
        fixed = theirs.effects.shape[1] == 1 and given.name != "local unitaries"
        if by_name and own.name.startswith(given.name) and (not fixed or own.name != given.name):
            return own
    elif own.design is not None and given.design is not None:
        stated, arrays = own.design.to_arrays(), given.design.to_arrays()
        same = all(np.array_equal(array, arrays.get(name, ())) for name, array in stated.items())
        if same or (by_name and own.design.kind == given.design.kind != "vectors"):
            return own
    found = "other effects" if own.name == given.name else given.name
    raise InputError(
        f"it states its own measurement ({own.name} on {own.n} sites), but povm gives {found} on "
        f"{given.n}. Leave povm out."
    )
