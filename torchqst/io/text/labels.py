"""The further columns of a table: choosing rows by them, and listing their groups."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.options import as_list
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


def matching(parts: Sequence[Mapping[str, Column]], where: Mapping[str, Any]) -> list[np.ndarray]:
    """For each part, the mask of the rows with one of the given values in each given column."""
    masks: list[Any] = [True] * len(parts)
    for name, given in where.items():
        wanted, seen = set(map(value_of, as_list(given))), dict[Value, None]()
        for index, columns in enumerate(parts):
            column = columns[find_column(name, columns, "data.where")]
            values = list(map(value_of, column.values))
            masks[index] &= np.array([value in wanted for value in values])[column.codes]
            seen |= dict.fromkeys(values)
        for absent in wanted - seen.keys():
            raise InputError(
                f"no row has {shown(absent)} in the column {shown(name)}, which holds "
                f"{listed(list(map(shown, seen)))}."
            )
    if not any(mask.any() for mask in masks):
        raise InputError(f"no row has all of {shown(dict(where))}.")
    return masks


def groups(columns: Mapping[str, Column], by: Sequence[str]) -> list[dict[str, Value]]:
    """Each combination of values that the columns `by` hold."""
    chosen = [columns[find_column(name, columns, "data.by")] for name in by]
    found = (map(value_of, cell.split("\0")) for cell in Column.join(chosen, "\0").values)
    return [dict(zip(by, values, strict=False)) for values in found]


def in_order(combinations: Iterable[tuple[Value, ...]]) -> list[tuple[Value, ...]]:
    """Ascending, with numbers before text."""
    return sorted(combinations, key=lambda values: [(isinstance(v, str), v) for v in values])
