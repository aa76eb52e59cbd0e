"""state.npz: `format_version`, the cores `core_j`, and perhaps a purification, `purification_j`."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchqst import limits, validate
from torchqst.errors import DivergenceError, InputError, shown
from torchqst.io.arrays import Archive, npz_bytes
from torchqst.io.atomic import atomic_write
from torchqst.io.source import FilePath, naming, read_bytes
from torchqst.tensor import MPO, PurifiedMPO

#: Version 2 adds `order`. Only a reordered state has it, so an older reader refuses just those.
FORMAT_VERSION = 2
# Cores that another program saved in single precision must pass.
_TOLERANCE = 1e-4


def save_state(
    path: FilePath, state: MPO | PurifiedMPO, purification: PurifiedMPO | None = None
) -> None:
    """Write a state, scaled to trace 1, as an .npz that NumPy alone can open.

    Args:
        path: The file.
        state: An MPO; or a purification alone, whose MPO may be too large to store.
        purification: That of the MPO, to keep beside it.

    Examples:
        >>> qst.save_state("w.npz", qst.states.w(5))
        >>> qst.load_state("w.npz")
        MPO(n=5, d=2, max_bond=4)
    """
    content = state_bytes(path, state, purification)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(content)


def state_bytes(
    path: FilePath, state: MPO | PurifiedMPO, purification: PurifiedMPO | None = None
) -> bytes:
    """What `save_state` writes to `path`."""
    chains = {"core" if isinstance(state, MPO) else "purification": state.cores}
    if purification is not None:
        _check_match(purification, state.n, state.d)
        chains["purification"] = purification.reordered(state.order).cores
    if not all(core.isfinite().all() for cores in chains.values() for core in cores):
        raise DivergenceError(f"the state holds NaN or infinity, so {path} was not written.")
    if isinstance(state, MPO) and not abs(state.trace() - 1) < 1e-9:
        chains["core"] = state.normalize().cores
    arrays = {"format_version": np.array(1)}
    if state.order != sorted(state.order):
        arrays = {"format_version": np.array(FORMAT_VERSION), "order": np.array(state.order)}
    for prefix, cores in chains.items():
        arrays |= {f"{prefix}_{site}": core for site, core in enumerate(as_arrays(cores))}
    return npz_bytes(arrays, compress=False)


def as_arrays(cores: Sequence[Tensor]) -> list[np.ndarray]:
    return [core.detach().cpu().numpy().copy() for core in cores]


def load_state(path: FilePath) -> MPO:
    """Read a state.npz.

    Args:
        path: The file, as a run or `save_state` wrote it.

    Returns:
        The state, on the CPU.

    Examples:
        >>> qst.save_state("ghz.npz", qst.states.ghz(30))
        >>> round(qst.load_state("ghz.npz").expectation("Z0 Z29"), 6)
        1.0
    """
    with naming(path):
        return parse_state(read_bytes(path))


def parse_state(content: bytes) -> MPO:
    archive = _open(content)
    if "purification_0" in archive and "core_0" not in archive:
        return PurifiedMPO(_chain(archive, "purification"), order=_order(archive)).to_mpo()
    return check_state(MPO(_chain(archive, "core"), order=_order(archive)))


def check_state(state: MPO) -> MPO:
    """Refuse cores from elsewhere that are not Hermitian or do not have trace 1."""
    trace = state.trace()
    if not abs(trace - 1) < 10 * _TOLERANCE:
        raise InputError(f"the cores have trace {trace:.6g}, but a state has trace 1.")
    adjoint = MPO((core.transpose(1, 2).conj() for core in state.cores), order=state.order)
    defect = adjoint.relative_error(state)
    if not defect < _TOLERANCE * math.sqrt(state.n):
        raise InputError(
            f"the operator is not Hermitian: ‖ρ - ρ†‖ is {defect:.2g} of ‖ρ‖. A core's axes are "
            "(left bond, row, column, right bond)."
        )
    return state


def load_purification(path: FilePath) -> PurifiedMPO | None:
    """The purification in a state.npz, or None if the state was saved without one.

    Args:
        path: The file.

    Returns:
        A PurifiedMPO or None.

    Examples:
        >>> qst.save_state("ring.npz", qst.states.ring(6))
        >>> qst.io.load_purification("ring.npz").kraus
        1
    """
    with naming(path):
        archive = _open(read_bytes(path))
        if not any(re.fullmatch(r"purification_\d+", name) for name in archive):
            return None
        purification = PurifiedMPO(_chain(archive, "purification"), order=_order(archive))
        if "core_0" in archive:
            state = MPO(_chain(archive, "core"))
            _check_match(purification, state.n, state.d)
        return purification


def _check_match(purification: PurifiedMPO, n: int, d: int) -> None:
    if (purification.n, purification.d) != (n, d):
        raise InputError(
            f"the purification has {purification.n} sites of dimension {purification.d}, but the "
            f"state has {n} of dimension {d}."
        )


def _open(content: bytes) -> Archive:
    archive = Archive(content)
    if "outcomes" in archive and "core_0" not in archive:
        raise InputError("this file holds measurements, not a state. Give it as data.path.")
    version = archive.need("format_version")
    if version.size != 1 or version.dtype.kind not in "iuf" or not version.item() >= 1:
        raise InputError(f"format_version must be a number from 1, not {shown(version.tolist())}.")
    if version.item() > FORMAT_VERSION:
        raise InputError(
            f"it has format_version {version.item()}, but this torchqst reads up to version "
            f"{FORMAT_VERSION}. Upgrade torchqst."
        )
    return archive


def _order(archive: Archive) -> list[int] | None:
    return archive.need("order").ravel().tolist() if archive["format_version"].item() >= 2 else None


def _chain(archive: Archive, prefix: str) -> list[np.ndarray]:
    n = sum(bool(re.fullmatch(rf"{prefix}_\d+", name)) for name in archive)
    validate.integer("the number of cores", n, minimum=0, maximum=limits.MAX_SITES)
    cores = [archive.need(f"{prefix}_{site}") for site in range(max(n, 1))]
    for site, core in enumerate(cores):
        if core.dtype.kind not in "iufc" or not np.isfinite(core).all():
            raise InputError(
                f"'{prefix}_{site}' must hold finite numbers, without NaN or infinity."
            )
    if cores[0].ndim == 4:
        d = cores[0].shape[1]
        validate.integer("the local dimension", d, minimum=2, maximum=limits.MAX_LOCAL_DIMENSION)
    return cores
