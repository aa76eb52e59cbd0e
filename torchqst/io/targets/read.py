"""From anything that describes a state to the state."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import states, validate
from torchqst.errors import InputError, Notice
from torchqst.io.source import FilePath
from torchqst.io.targets.conventions import conjugated, reversed_sites
from torchqst.io.targets.files import read_file
from torchqst.states.arrays import State, as_mpo, from_array
from torchqst.tensor import MPO, PurifiedMPO

_NAMES = ("ghz", "w", "cluster", "product", "maximally_mixed", "ising", "xxz")


def read_target(
    source: Any,
    *,
    n: int | None = None,
    d: int = 2,
    order: str = "given",
    conjugate: bool = False,
    options: Mapping[str, Any] | None = None,
) -> tuple[State, list[Notice]]:
    """A state to compare with, and the warnings about it.

    Args:
        source: An MPO or PurifiedMPO, a name such as "ghz", a path, or a vector or matrix.
        n: The number of sites, which a name needs.
        d: The dimension of a site.
        order: "reversed" if the source lists the last site first, as Qiskit's arrays do. On the
            command line it is `target_order`.
        conjugate: Whether to take the complex conjugate: `target_conjugate`.
        options: The parameters of a named state.

    Returns:
        The state, and a list of warnings. A state that is known as a vector or an MPS is a
        PurifiedMPO of Kraus dimension 1.

    Example:
        >>> read_target([0, 1, 1j, 0])
        (PurifiedMPO(n=2, d=2, max_bond=2, kraus=1), [])
    """
    state, notices = _read(source, n, d, options or {})
    if validate.choice("target_order", order, ("given", "reversed")) == "reversed":
        state = reversed_sites(state)
    if validate.flag("target_conjugate", conjugate):
        state = conjugated(state)
    return state, notices


def _read(
    source: Any, n: int | None, d: int, options: Mapping[str, Any]
) -> tuple[State, list[Notice]]:
    if isinstance(source, MPO | PurifiedMPO):
        return source, []
    if isinstance(source, str) and source in _NAMES:
        if n is None:
            raise InputError(f"the target '{source}' needs its number of sites, n.")
        return getattr(states, source)(n, d, **options), []
    if isinstance(source, str | os.PathLike):
        return read_file(source, d)
    return from_array(source, d)


def load_target(path: FilePath, *, d: int = 2) -> MPO:
    """A state.npz, an .npy vector or density matrix, or a text file of amplitudes."""
    return as_mpo(read_file(path, d)[0])


def state_from_numpy(array: np.ndarray, *, d: int = 2) -> MPO:
    """The MPO of a state vector, which is normalised, or of a density matrix of trace 1."""
    return as_mpo(from_array(array, d)[0])
