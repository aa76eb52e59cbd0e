"""Readout calibration: counts of `prepared,outcome,count`, or confusion matrices."""

import os
from typing import TypeAlias

import numpy as np

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.arrays import is_npy, parse_npy
from torchqst.io.formats import json_counts
from torchqst.io.formats.csv_counts import count_column
from torchqst.io.source import FilePath, decode, naming, read_bytes
from torchqst.io.text import cells
from torchqst.io.text.delimited import read_table
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.measurement.readout import check_confusion, estimate_confusion

Readout: TypeAlias = FilePath | np.ndarray | None


def read_readout(path: FilePath, *, format: str = "auto") -> np.ndarray:
    """Confusion matrices [site, prepared, outcome] from a calibration file.

    `format` is "auto", "csv", "json", "npy", or "qiskit" for outcomes with clbit 0 rightmost.
    """
    validate.choice("readout.format", format, ("auto", "csv", "json", "qiskit", "npy"))
    with naming(path):
        content = read_bytes(path)
        if format == "npy" or is_npy(content):
            return check_confusion(parse_npy(content))
        text = decode(content)
        if format == "json" or (format != "csv" and json_counts.is_json(text)):
            found = json_counts.entries(text)
            if found.groups is None:
                raise InputError('expected counts by prepared state: {"000": {"010": 37}}.')
            states, keys, place = found.groups, found.keys, found.place
            counts: np.ndarray | None = found.counts
        else:
            table = read_table(text, ("prepared", "outcome", "count"))
            if "prepared" not in table.columns:
                raise InputError("a calibration has the header prepared,outcome,count.")
            states, keys = table.columns["prepared"], table.columns["outcome"]
            counts, place = count_column(table), table.place
            # Some row prepares site 0 in 1, so the longest entry has lost nothing.
            width = max(map(len, states))
            states = cells.restore_zeros(states, width, place)
            keys = cells.restore_zeros(keys, width, place)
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


def as_confusion(readout: Readout, format: str = "auto") -> np.ndarray | None:
    """The `readout` argument of a reader: nothing, a file, or confusion matrices."""
    if isinstance(readout, str | os.PathLike):
        return read_readout(readout, format=format)
    return None if readout is None else check_confusion(readout)
