"""Counts as CSV: `basis,outcome,count`, of which only `outcome` is required."""

import numpy as np

from torchqst.io.record import Record, is_pauli
from torchqst.io.text import cells
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.io.text.table import Table, read_table
from torchqst.measurement import Counts


def parse(text: str, *, qiskit: bool = False, clbits: list[int] | None = None) -> Record:
    table = read_table(text, ("basis", "outcome", "count"))
    column, place = table.columns["outcome"], table.place
    bases = cells.parse_bases(table.columns["basis"], place) if "basis" in table.columns else None
    width = None if bases is None else bases.shape[1]
    if width is not None and clbits is None:
        column = cells.restore_zeros(column, width, place)
    if qiskit:
        outcomes = parse_keys(column, place, width, clbits)
    else:
        outcomes = cells.parse_outcomes(column, place, width)
    if bases is None:
        return Record(outcomes, count_column(table), place=place)
    return Record.pauli(bases, outcomes, count_column(table), place)


def count_column(table: Table) -> np.ndarray | None:
    if "count" not in table.columns:
        return None
    # Where a comma separates fields, a point marks decimals.
    decimal_point = table.delimiter == ","
    return cells.parse_counts(table.columns["count"], table.place, decimal_point=decimal_point)


def dump(data: Counts) -> bytes:
    columns = {
        "outcome": cells.outcome_strings(data.outcomes, data.povm.base),
        "count": list(map(str, data.counts.tolist())),
    }
    if (local := data.povm.local) is not None and is_pauli(data.povm):
        columns = {"basis": cells.strings(local.choices[data.setting], "X"), **columns}
    rows = map(",".join, zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows, ""]).encode()
