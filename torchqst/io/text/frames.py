"""DataFrames of pandas or Polars as tables, without importing either."""

from typing import Any

from torchqst.errors import InputError
from torchqst.io.text.table import Column, Table


def is_frame(given: Any) -> bool:
    return hasattr(given, "to_dict") and (hasattr(given, "columns") or hasattr(given, "to_frame"))


def from_frame(frame: Any) -> Table:
    """The index counts as columns, unless it only numbers the rows."""
    if not hasattr(frame, "columns"):
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    index = getattr(frame, "index", None)
    if index is not None and (any(index.names) or index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
    names = list(frame.columns)
    if not names or len(set(map(str, names))) < len(names):
        raise InputError("the DataFrame needs columns, each with a name of its own.")
    return Table({name: Column.of(map(_cell, frame[name].to_list())) for name in names})


def _cell(value: Any) -> str:
    text = str(value).strip()
    return "" if text in ("nan", "None", "<NA>") else text
