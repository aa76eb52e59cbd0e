"""Readout calibration: counts of `prepared,outcome,count`, or confusion matrices."""

import os
from typing import TypeAlias

import numpy as np

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.arrays import is_npy, parse_npy
from torchqst.io.nested.documents import Document, Pairs, is_json
from torchqst.io.options import Options
from torchqst.io.source import FilePath, decode, naming, read_bytes, shown
from torchqst.io.text import cells, delimited, words
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.io.text.table import Column, Table
from torchqst.measurement.readout import check_confusion, estimate_confusion

Readout: TypeAlias = FilePath | np.ndarray | None


def read_readout(path: FilePath, *, format: str = "auto") -> np.ndarray:
    """Confusion matrices from a calibration file.

    Args:
        path: The file.
        format: "auto", "csv", "json", "npy", or "qiskit" for outcomes with clbit 0 rightmost.

    Returns:
        An array [site, prepared, outcome], for `readout=`.

    Examples:
        >>> with open("calibration.json", "w") as file:
        ...     print('{"0": {"0": 98, "1": 2}, "1": {"0": 5, "1": 95}}', file=file)
        >>> qst.io.read_readout("calibration.json").tolist()
        [[[0.98, 0.02], [0.05, 0.95]]]
    """
    validate.choice("readout.format", format, ("auto", "csv", "json", "qiskit", "npy"))
    with naming(path):
        content = read_bytes(path)
        if format == "npy" or is_npy(content):
            return check_confusion(parse_npy(content))
        text = decode(content)
        if format == "json" or (format != "csv" and is_json(text)):
            table = _from_json(Document(text))
        else:
            table = delimited.read_table(text, Options())
        states, keys, counts = _columns(table)
        place = table.place
        prepared = cells.parse_outcomes(states, place, noun="prepared state")
        if format == "qiskit":
            outcomes = parse_keys(keys, place, prepared.shape[1], None)
        else:
            outcomes = cells.parse_outcomes(
                keys, place, prepared.shape[1], like="the prepared state"
            )
        stray = (outcomes > max(prepared.max(), 1)).any(1)
        if stray.any():
            row = int(stray.argmax())
            raise InputError(
                f"{place(row)}: the outcome contains {outcomes[row].max()}, a level that was "
                "never prepared."
            )
        return estimate_confusion(prepared, outcomes, counts)


def _from_json(document: Document) -> Table:
    root = document.root
    if not isinstance(root, Pairs) or not all(isinstance(inner, Pairs) for _, inner in root):
        raise InputError('expected counts by prepared state: {"000": {"010": 37}}.')
    rows = [(state, inner, entry) for state, inner in root for entry in range(len(inner))]
    counts = [inner[entry][1] for _, inner, entry in rows]
    columns = {
        "prepared": [state.strip() for state, _, _ in rows],
        "outcome": [inner[entry][0].strip() for _, inner, entry in rows],
        "count": ["[...]" if isinstance(count, list) else count for count in counts],
    }
    return Table(
        columns, lambda row: f"line {document.line(*rows[row][1:])}, under {shown(rows[row][0])}"
    )


def _columns(table: Table) -> tuple[list[str], list[str], np.ndarray | None]:
    """Each row's prepared state, outcome and count."""
    found = {words.role_of(name) or words.plain(name): c for name, c in table.columns.items()}
    numbers = [name for name, c in found.items() if words.mostly(words.is_number, c.values)]
    unclear = "count" not in found and any(words.suggests(name, "count") for name in numbers)
    distinct = {"prepared", "outcome"} <= found.keys() and len(found) == len(table.columns)
    if distinct and "count" not in found and len(numbers) > 2:
        rows = Column.join([found["prepared"], found["outcome"]])
        unclear |= len(rows.values) == len(rows)
    if not distinct or unclear:
        raise table.error("a calibration has the header prepared,outcome,count.")
    states, keys = (
        [found[name][row] for row in range(len(table))] for name in ("prepared", "outcome")
    )
    if table.heading:
        # Some row prepares site 0 in 1, so a spreadsheet dropped no zeros from the longest entry.
        width = max(map(len, states))
        states, keys = (cells.restore_zeros(some, width, table.place) for some in (states, keys))
    if (column := found.get("count")) is None:
        return states, keys, None
    place = column.places(table.place)
    counts = cells.parse_counts(column.values, place, decimal_point=table.decimal_point)
    return states, keys, counts[column.codes]


def as_confusion(readout: Readout, format: str = "auto") -> np.ndarray | None:
    """The `readout` argument of a reader: nothing, a file, or confusion matrices."""
    if isinstance(readout, str | os.PathLike):
        return read_readout(readout, format=format)
    return None if readout is None else check_confusion(readout)
