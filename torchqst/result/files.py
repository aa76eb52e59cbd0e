"""The files of a saved result."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from torchqst import io
from torchqst.errors import InputError
from torchqst.io.atomic import atomic_write, writing
from torchqst.io.source import decode, naming, read_bytes
from torchqst.measurement import Counts
from torchqst.states.arrays import State
from torchqst.tensor import PurifiedMPO

FORMAT_VERSION = 1
SUMMARY, STATE, PURE_STATE = "result.json", "state.npz", "pure_state.npz"
COUNTS, TARGET = "counts.npz", "target.npz"
_ALL = (SUMMARY, STATE, PURE_STATE, COUNTS, TARGET, "report.html")


def make_room(directory: Path, *, overwrite: bool) -> None:
    """Refuse a directory in which a result would replace something, or else clear it."""
    if any(os.path.exists(directory / name) for name in ("run.json", "sweep.json")):
        raise InputError(f"{directory} belongs to the torchqst command. Choose another directory.")
    taken = [name for name in _ALL if os.path.exists(directory / name)]
    if taken and not (overwrite and SUMMARY in taken):
        way_out = ", or pass overwrite=True" if SUMMARY in taken else ""
        raise InputError(f"{directory / taken[0]} exists. Choose another directory{way_out}.")
    with writing(directory):
        # The state and the summary are replaced whole, so they stay until the new ones are written.
        for name in set(taken) - {SUMMARY, STATE}:
            (directory / name).unlink()


def write_inputs(directory: Path, data: Counts, target: State | None) -> None:
    try:
        io.write_measurements(directory / COUNTS, data)
    except InputError as error:
        message = f"The counts are not saved, so load_result will need data=. {error}"
        warnings.warn(message, stacklevel=3)
    if target is not None:
        io.save_state(directory / TARGET, target)


def write_summary(directory: Path, summary: dict[str, Any], pure_state: PurifiedMPO | None) -> None:
    if pure_state is not None:
        io.save_state(directory / PURE_STATE, pure_state.to_mpo(), pure_state)
    with atomic_write(directory / SUMMARY) as file:
        file.write(f"{_dumps(summary)}\n".encode())


def read_summary(path: Path) -> dict[str, Any]:
    with naming(path):
        try:
            summary = json.loads(decode(read_bytes(path)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"this is not JSON: {error}. Restore it, or repeat the run.") from None
        version = summary.get("format_version") if isinstance(summary, dict) else None
        if not isinstance(version, int):
            raise InputError("it has no format_version, so it is not the result of a run.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"it has format_version {version}, but this torchqst reads up to version "
                f"{FORMAT_VERSION}. Upgrade torchqst."
            )
    return dict(summary)


def _dumps(value: Any, indent: str = "") -> str:
    """Indented JSON, with each list of plain values on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(str(k))}: {_dumps(item, inner)}" for k, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + ",\n".join(inner + _dumps(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
