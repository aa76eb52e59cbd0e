"""A table, and which of its columns hold what."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchqst.errors import InputError
from torchqst.io.text.table import Column, Table, stack


@dataclass(frozen=True, eq=False)
class Layout:
    table: Table
    #: The cells of each role of `options.ROLES` that the table has, and the columns they came from.
    roles: dict[str, Column]
    used: frozenset[str]
    #: Whether probabilities are in percent, and whether outcomes are known to be eigenvalues ±1.
    percent: bool = False
    signed: bool = False

    @property
    def others(self) -> dict[str, Column]:
        return {name: c for name, c in self.table.columns.items() if name not in self.used}

    def take(self, rows: np.ndarray) -> Layout:
        roles = {role: column.take(rows) for role, column in self.roles.items()}
        return replace(self, table=self.table.take(rows), roles=roles)

    def with_role(self, role: str, column: Column, note: str) -> Layout:
        table = self.table.with_columns(self.table.columns, note)
        return replace(self, table=table, roles=self.roles | {role: column})


def concatenate(parts: Sequence[Layout], names: Sequence[str]) -> Layout:
    """The rows of several files, whose `names` the places of the rows then carry."""
    kinds = [{*part.roles} & {"basis", "outcome", "probability", "expectation"} for part in parts]
    for name, kind, part in zip(names, kinds, parts, strict=True):
        if kind != kinds[0] or part.percent != parts[0].percent:
            raise InputError(
                f"{name} has {', '.join(sorted(kind))}, but {names[0]} has "
                f"{', '.join(sorted(kinds[0]))}: files that are read together must be of one kind."
            )

    sizes = [len(part.table) for part in parts]
    roles = [part.roles for part in parts]
    if any("count" in some for some in roles):
        roles = [{"count": Column.constant("1", k)} | r for r, k in zip(roles, sizes, strict=True)]
    table = Table.concatenate([part.table for part in parts], names)
    used = frozenset().union(*(part.used for part in parts))
    return Layout(table, stack(roles, sizes), used, parts[0].percent)
