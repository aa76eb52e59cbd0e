"""The config groups `data` and `readout`, turned into measurements."""

from collections.abc import Callable
from typing import Any

from torchqst.io import read_measurements, read_readout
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
        readout=_path(readout.get("path")),
        readout_format=readout.get("format", "auto"),
    )


def with_readout(povm: POVM, readout: dict[str, Any]) -> POVM:
    """`povm` with the readout error that `readout` names, if it names any."""
    if readout.get("path") is None:
        return povm
    confusion = read_readout(_path(readout["path"]), format=readout.get("format", "auto"))
    return fold_readout(povm, confusion)


def _path(value: Any) -> Any:
    """The command line turns a file named 2024 into a number."""
    return None if value is None else str(value)
