"""The config groups `data` and `readout`, turned into measurements."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchqst.io import read_measurements, read_readout
from torchqst.io.measurements import list_groups
from torchqst.io.source import expand_paths
from torchqst.measurement import POVM, Counts
from torchqst.measurement.readout import fold_readout


def read_data(
    data: dict[str, Any], readout: dict[str, Any], povm: Callable[[int], POVM] | None
) -> Counts:
    """The file that `data` names. `povm` is None unless the user named a measurement."""
    return read_measurements(
        _path(data["path"]),
        format=data.get("format", "auto"),
        povm=povm,
        bases=_path(data.get("bases")),
        sites=data.get("sites"),
        clbits=data.get("clbits"),
        where=data.get("where"),
        readout=_path(readout.get("path")),
        readout_format=readout.get("format", "auto"),
    )


def data_files(data: dict[str, Any]) -> list[Path]:
    """The files that `data.path` names, as a file, a glob or a list; none for a simulation."""
    given = data["path"]
    if given is None:
        return []
    paths = list(map(str, given if isinstance(given, list) else [given]))
    return [Path(path).expanduser() for path in expand_paths(paths)]


def data_groups(data: dict[str, Any]) -> list[dict[str, Any]]:
    """One value of `data.where` for each fit that `data.by` asks for, in ascending order.

    Each includes the user's own `data.where`. Values are numbers where the cells spell numbers,
    and otherwise the file's own text. Without `data.by` the list is empty. `read_data` does not
    look at `data.by`.
    """
    by = data.get("by")
    if by is None:
        return []
    keys = {key: value for key, value in data.items() if key not in ("path", "by", "sites")}
    return list_groups(str(data["path"]), by if isinstance(by, list) else [by], **keys)


def with_readout(povm: POVM, readout: dict[str, Any]) -> POVM:
    """`povm` with the readout error that `readout` names, if it names any."""
    if readout.get("path") is None:
        return povm
    confusion = read_readout(_path(readout["path"]), format=readout.get("format", "auto"))
    return fold_readout(povm, confusion)


def _path(value: Any) -> Any:
    """The command line turns a file named 2024 into a number."""
    return None if value is None else str(value)
