"""The config groups `data` and `readout`, turned into measurements."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchqst.io import read_measurements, read_readout
from torchqst.io.measurements import list_groups
from torchqst.io.schema import Schema, as_list
from torchqst.io.source import expand_paths
from torchqst.measurement import POVM, Counts
from torchqst.measurement.readout import fold_readout


def read_data(
    data: dict[str, Any], readout: dict[str, Any], povm: Callable[[int], POVM] | None
) -> Counts:
    """The files that `data` names. `povm` is None unless the user named a measurement."""
    return read_measurements(
        _paths(data),
        povm=povm,
        sites=data.get("sites"),
        readout=_path(readout.get("path")),
        readout_format=readout.get("format", "auto"),
        **_keys(data),
    )


def _keys(data: dict[str, Any]) -> dict[str, Any]:
    """What the user said about the files. A stored config may lack the newer keys."""
    keys = {name: data.get(name) for name in Schema.names()}
    return keys | {"format": data.get("format", "auto"), "bases": _path(data.get("bases"))}


def _paths(data: dict[str, Any]) -> list[str]:
    return list(map(str, as_list(data["path"])))


def data_files(data: dict[str, Any]) -> list[Path]:
    """The files that `data.path` names, as a file, a glob or a list; none for a simulation."""
    paths = [] if data["path"] is None else expand_paths(_paths(data))
    return [Path(path).expanduser() for path in paths]


def data_groups(data: dict[str, Any]) -> list[dict[str, Any]]:
    """One value of `data.where` for each fit that `data.by` asks for, in ascending order.

    Each includes the user's own `data.where`. Values are numbers where the cells spell numbers,
    and otherwise the file's own text. Without `data.by` the list is empty. `read_data` does not
    look at `data.by`.
    """
    by = list(map(str, as_list(data.get("by"))))
    return list_groups(_paths(data), by, **_keys(data)) if by else []


def with_readout(povm: POVM, readout: dict[str, Any]) -> POVM:
    """`povm` with the readout error that `readout` names, if it names any."""
    if readout.get("path") is None:
        return povm
    confusion = read_readout(_path(readout["path"]), format=readout.get("format", "auto"))
    return fold_readout(povm, confusion)


def _path(value: Any) -> Any:
    """The command line turns a file named 2024 into a number."""
    return None if value is None else str(value)
