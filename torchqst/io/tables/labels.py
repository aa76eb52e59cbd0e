"""The further columns of a table: choosing rows by them, and listing their groups.

Labels are text. 5 finds a label 5.0 only where no other label spells that number.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.schema import as_list
from torchqst.io.source import shown
from torchqst.io.table import Column, find_column, together

Value: TypeAlias = str | int | float

# Not 01, which is a string of bits, and not so long that two of them could round to one.
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]\d*)?([eE][+-]?\d{1,3})?", re.ASCII)


def _value(text: str) -> Value:
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        return text.lower() if text.lower() in ("true", "false") else text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def values_of(labels: Iterable[str]) -> dict[str, Value]:
    """The numbers that the labels spell, unless two would become one."""
    values = {label: _value(label) for label in labels}
    return values if len(set(values.values())) == len(values) else {text: text for text in values}


def matching(columns: Mapping[str, Column], where: Mapping[str, Any]) -> np.ndarray:
    """The mask of the rows with one of the given values in each given column."""
    masks = []
    for name, given in where.items():
        column, wanted = columns[find_column(name, columns, "data.where")], set()
        for text in map(str, as_list(given)):
            alike = [label for label in column.values if _value(label) == _value(text.strip())]
            if text not in alike and len(alike) != 1:
                raise InputError(
                    f"no row has exactly {shown(text)} in the column {shown(name)}, which holds "
                    f"{listed(list(map(shown, alike or column.values)))}."
                )
            wanted.add(text if text in alike else alike[0])
        masks.append(column.where(wanted.__contains__))
    if not (mask := np.all(masks, axis=0)).any():
        raise InputError(f"no row has all of {shown(dict(where))}.")
    return mask


def groups(columns: Mapping[str, Column], by: Sequence[str], rows: Any) -> list[dict[str, Value]]:
    """Each combination that these rows of the columns `by` hold: ascending, numbers first."""
    chosen = [columns[find_column(name, columns, "data.by")] for name in by]
    values = [values_of(column.values) for column in chosen]
    chosen = [column.take(rows) for column in chosen]
    first = np.unique(together(*(column.codes for column in chosen)), return_index=True)[1]
    found = [[value[c[row]] for c, value in zip(chosen, values, strict=True)] for row in first]
    found.sort(key=lambda group: [(isinstance(value, str), value) for value in group])
    return [dict(zip(by, group, strict=True)) for group in found]
