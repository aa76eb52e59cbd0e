"""The further columns of a table: choosing rows by them, and listing their groups."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.source import shown
from torchqst.io.text.table import Column

Value: TypeAlias = str | int | float

# Not 01, which is a string of bits, and not so long that two of them could round to one.
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]\d*)?([eE][+-]?\d{1,3})?", re.ASCII)


def value_of(cell: Any) -> Value:
    """A label as the number that it spells, or else as text: 5, "5" and "5.0" are the same."""
    text = str(cell).strip()
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        return text.lower() if text.lower() in ("true", "false") else text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def find_column(name: Any, columns: Mapping[str, Column], key: str) -> str:
    """The column that the user means by `name`, in any letter case."""
    name = str(name)
    found = [name] if name in columns else [c for c in columns if c.lower() == name.lower()]
    if len(found) != 1:
        there = listed(list(map(shown, columns)), 12) or "none"
        raise InputError(f"{key} names the column {shown(name)}, but the columns are: {there}.")
    return found[0]


def matching(columns: Mapping[str, Column], where: Mapping[str, Any]) -> np.ndarray:
    """The mask of the rows that hold one of the given values in each of the given columns."""
    masks = []
    for name, given in where.items():
        column = columns[find_column(name, columns, "data.where")]
        wanted = list(map(value_of, given if isinstance(given, list | tuple | set) else [given]))
        values = list(map(value_of, column.values))
        for absent in set(wanted) - set(values):
            raise InputError(
                f"no row has {shown(absent)} in the column {shown(name)}, which holds "
                f"{listed(list(map(shown, dict.fromkeys(values))))}."
            )
        masks.append(np.array([value in wanted for value in values])[column.codes])
    mask: np.ndarray = np.logical_and.reduce(masks)
    if not mask.any():
        raise InputError(f"no row has all of {shown(dict(where))}.")
    return mask


def groups(columns: Mapping[str, Column], by: Sequence[str]) -> list[dict[str, Value]]:
    """Each combination of values that the columns `by` hold, in ascending order."""
    chosen = [columns[find_column(name, columns, "data.by")] for name in by]
    rows = np.unique(np.stack([column.codes for column in chosen], 1), axis=0).tolist()
    found = {
        tuple(value_of(column.values[code]) for column, code in zip(chosen, row, strict=True))
        for row in rows
    }
    ordered = sorted(found, key=lambda values: [(isinstance(v, str), v) for v in values])
    return [dict(zip(by, values, strict=True)) for values in ordered]
