"""A schema for what the user left unsaid. Where two readings remain, the message asks."""

import re

from torchqst.io.guessing.amounts import with_amounts
from torchqst.io.guessing.keys import with_keys
from torchqst.io.guessing.totals import without_totals
from torchqst.io.guessing.wide import lengthen
from torchqst.io.schema import PLATES, Schema
from torchqst.io.symbols import words
from torchqst.io.table import Table


def propose(table: Table, said: Schema, *, by_name: bool = False) -> tuple[Table, Schema]:
    """The table with one amount a row, and `said` with a role for each column that has one.

    `by_name` lets the names of the files give the bases, if nothing else does.
    """
    table = lengthen(table, said)
    if "file" in table.columns and "basis" not in table.columns and said.of("basis") == ["basis"]:
        table = _with_named_bases(table)
    said = said.on(table)
    schema = with_keys(table, said)
    outcome = schema.cells(table, "outcome")
    lacks_bases = outcome and not (
        schema.of("basis", *PLATES) or words.are_projectors(outcome.values)
    )
    if by_name and lacks_bases and "basis" in (table := _with_named_bases(table)).columns:
        schema = schema.with_role("basis", ["basis"])
    table = without_totals(table, schema)
    return table, with_amounts(table, said, schema)


def _with_named_bases(table: Table) -> Table:
    """One file a basis: run_XZY.csv, or X_Z_Y.csv."""

    def basis(path: str) -> str:
        stem = path.rpartition("/")[2].removesuffix(".gz").rsplit(".", 1)[0]
        found = [word for word in re.findall(r"[^\W\d_]+", stem) if words.is_basis(word)]
        return "".join(found) if len(found) in (1, len("".join(found))) else ""

    bases = table.columns["file"].map(basis) if "file" in table.columns else None
    if bases is None or not any(name.strip("Ii") for name in bases.values):
        return table
    return table.with_columns(table.columns | {"basis": bases}, "the basis from the file's name")
