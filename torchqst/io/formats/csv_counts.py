"""Counts as CSV: `basis,outcome,count`, of which only `outcome` is required."""

import numpy as np

from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import is_pauli
from torchqst.io.text import cells, delimited
from torchqst.io.text.table import Table
from torchqst.measurement import Counts


@register_format
class CSV:
    name = "csv"
    priority = -2

    def recognises(self, source: Source) -> bool:
        # A CSV that lost its header must not pass for shots: its counts would become a site.
        tabular = source.options.qiskit or source.suffix in (".csv", ".tsv")
        return source.options.bases is None and bool(tabular or delimited.find_header(source.text))

    def read(self, source: Source) -> Table:
        found = delimited.read_table(source.text, ("basis", "outcome", "count"), others=True)
        return Table(found.columns, found.place, decimal_point=found.delimiter == ",")


def count_column(table: delimited.Table) -> np.ndarray | None:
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
