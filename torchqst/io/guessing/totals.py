"""Rows of totals, which a spreadsheet adds below its data."""

import itertools
import re

import numpy as np

from torchqst.io.schema import KEYS, Schema
from torchqst.io.symbols import words
from torchqst.io.table import Table, together

# "All" is pandas' margin; in capitals or small letters throughout it is three polarizations.
_NO_SYMBOL = re.compile(r"^$|^All$|(?i:[^\W\d_XYZIHVDARL])")


def _is_no_symbol(cell: str) -> bool:
    """Most cells are digits, which need no closer look."""
    return not cell[:24].replace(" ", "").isdigit() and bool(_NO_SYMBOL.search(cell, 0, 24))


def without_totals(table: Table, schema: Schema) -> Table:
    """A row with no basis or no outcome is a total if it says so, or if it is one."""
    keys = [table.columns[name] for name in schema.of(*KEYS)]
    lacking = [key.where(_is_no_symbol) for key in keys]
    if not keys or not (odd := np.any(lacking, axis=0)).any():
        return table
    total = odd & np.any([c.where(words.is_total) for c in table.columns.values()], axis=0)
    if total.any() or odd.all():
        return table.take(~total)
    shared = [key.codes for key, gaps in zip(keys, lacking, strict=True) if not gaps[odd].all()]
    groupings = [together(*shared)] if shared else []
    groupings += [np.zeros(len(table), int)] * (len(table) > 3)
    for column, group in itertools.product(schema.others(table).values(), groupings):
        numbers = np.nan_to_num(column.numbers()) * np.where(odd, -1, 1)
        if numbers[odd].any() and np.allclose(np.bincount(group, numbers), 0, atol=1e-6):
            return table.take(~odd)
    return table
