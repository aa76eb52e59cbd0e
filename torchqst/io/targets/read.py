"""From anything that describes a state to the state."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from torchqst import states, validate
from torchqst.errors import InputError, Notice
from torchqst.io.sdks.states import from_sdk
from torchqst.io.source import FilePath, naming, shown
from torchqst.io.targets.conventions import conjugated, reversed_sites
from torchqst.io.targets.files import read_file
from torchqst.io.targets.qasm import is_qasm, read_qasm
from torchqst.states import arrays
from torchqst.states.arrays import State
from torchqst.tensor import MPO, PurifiedMPO

#: The states that n and d alone describe well enough to compare with.
NAMES = ("cluster", "ghz", "ising", "maximally_mixed", "product", "ring", "w", "xxz")


def read_target(
    source: Any,
    *,
    n: int | None = None,
    d: int = 2,
    order: str = "given",
    conjugate: bool = False,
) -> tuple[State, list[Notice]]:
    """A state to compare with, and the warnings about it.

    Args:
        source: An MPO or PurifiedMPO; a name such as "ghz"; a path; a vector or a matrix; a list
            of stabilizers; OpenQASM text; or a circuit or state of Qiskit, Cirq, QuTiP or quimb.
        n: The number of sites, which a name needs.
        d: The dimension of a site.
        order: "reversed" if the source lists the last site first, as Qiskit's arrays do. On the
            command line it is `target_order`.
        conjugate: Whether to take the complex conjugate: `target_conjugate`.

    Returns:
        The state, and a list of warnings. A state that is known to be pure is a PurifiedMPO of
        Kraus dimension 1, unless it was given as an MPO.

    Examples:
        >>> read_target(["XY", "-ZZ"])
        (PurifiedMPO(n=2, d=2, max_bond=2, kraus=1), [])
    """
    validate.choice("target_order", order, ("given", "reversed"))
    validate.flag("target_conjugate", conjugate)
    state: State
    notices: list[Notice] = []
    if isinstance(source, str) and source in NAMES:
        if n is None:
            raise InputError(f"the target '{source}' needs its number of sites, n.")
        state = arrays.as_mps(getattr(states, source)(n, d=d))
    else:
        with naming(source) if _is_path(source) else nullcontext():
            state, notices = _checked(_read(source, n), d)
    if order == "reversed":
        state = reversed_sites(state)
    return conjugated(state) if conjugate else state, notices


def _is_path(source: Any) -> bool:
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    if ";" in source and is_qasm(source):
        return False
    if not Path(source).suffix and not os.path.exists(os.path.expanduser(source)):
        raise InputError(f"target {shown(source)} is neither a file nor one of {', '.join(NAMES)}.")
    return True


def _read(source: Any, n: int | None) -> Any:
    """A state, or the numbers of a vector or matrix."""
    if isinstance(source, MPO | PurifiedMPO):
        return source
    if _is_path(source):
        return read_file(source, n)
    if isinstance(source, str):
        return read_qasm(source, n)
    if isinstance(source, list | tuple) and source and all(isinstance(s, str) for s in source):
        return states.stabilizer(source)
    if (found := from_sdk(source)) is not None:
        return found
    if isinstance(source, Mapping) or not hasattr(source, "__len__"):
        raise InputError(
            "a target is a state, a name, a path, an array, a list of stabilizers or a circuit, "
            f"not a {type(source).__name__}."
        )
    return source


def _checked(found: Any, d: int) -> tuple[State, list[Notice]]:
    if isinstance(found, PurifiedMPO):
        return found.normalize() if found.kraus == 1 else arrays.as_mpo(found), []
    return arrays.checked(found) if isinstance(found, MPO) else arrays.checked_array(found, d)


def load_target(path: FilePath, *, d: int = 2) -> MPO:
    """The state in a file, as an MPO.

    A rounded matrix is repaired. One with negative eigenvalues is returned as it is.

    Args:
        path: A state.npz, a vector or density matrix (.npy, .npz or text), an OpenQASM circuit,
            or a list of stabilizers. Site 0 is the most significant factor of an array.
        d: The dimension of a site of a vector or matrix.

    Returns:
        An MPO of trace 1.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "bell.txt").write_text("XX\\nZZ\\n")
        ...     round(load_target(Path(folder, "bell.txt")).expectation("YY"), 6)
        -1.0
    """
    with naming(path):
        found = read_file(path, None, as_saved=True)
        if isinstance(found, np.ndarray):
            found = arrays.from_array(arrays.unrounded(found, d), d)
        return arrays.as_mpo(found)


def state_from_numpy(array: np.ndarray, *, d: int = 2) -> MPO:
    """The MPO of a state vector, which is normalised, or of a density matrix of trace 1.

    Args:
        array: (d^n,) or (d^n, d^n), with site 0 as the most significant factor.
        d: The dimension of a site.

    Returns:
        An MPO.

    Examples:
        >>> round(qst.io.state_from_numpy(np.array([1, 1j])).expectation("Y"), 9)
        1.0
    """
    return arrays.as_mpo(arrays.from_array(array, d))
