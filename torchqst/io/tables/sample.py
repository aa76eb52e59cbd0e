"""Whether a column of numbers holds counts, as the first rows of a table show it.

A table of counts has one row for each outcome of each experiment. Single shots repeat, unless the
chain is long; and their index or their time does not go up and down.
"""

import re

import numpy as np

from torchqst.io.text.table import Column, Table, is_unnamed

_ROWS = 20_000
_MOST_LABELS = 16
# Fewer rows show no pattern.
_FEW = 8


class Sample:
    def __init__(self, table: Table, basis: list[str], outcome: list[str], free: list[str]) -> None:
        self._whole, self.rows = len(table), min(len(table), _ROWS)
        first = np.arange(self.rows)
        self._columns = {name: table.columns[name].take(first) for name in free}
        self._setting = self._join([table.columns[name].take(first) for name in basis])
        self._cell = self._join([self._setting, *(table.columns[n].take(first) for n in outcome)])
        few = [name for name, c in self._columns.items() if 1 < len(c.values) <= self.rows / 2]
        self._labels = few[:_MOST_LABELS]

    def _join(self, columns: list[Column]) -> Column:
        """The rows, numbered so that equal ones are equal."""
        joined = Column.join(columns, "\0") if columns else Column.constant("", self.rows)
        return Column(list(map(str, range(len(joined.values)))), joined.codes)

    def _distinct(self, *columns: Column) -> int:
        return len(self._join(list(columns)).values)

    def _numbers(self, name: str) -> np.ndarray:
        column = self._columns[name]
        plain = (re.sub(r"[^\d.]", "", cell.replace(",", "."))[:30] for cell in column.values)
        values = [float(cell) if re.fullmatch(r"\d+\.?\d*", cell) else 0 for cell in plain]
        return np.array(values)[column.codes]

    def _repeats(self, name: str) -> bool:
        """Whether an outcome comes twice, and no other column says that it is in two experiments.

        Columns that give each row an experiment of its own, as a shot's number does, say nothing.
        """
        if len(self._cell.values) == self.rows:
            return False
        labels = [self._columns[other] for other in self._labels if other != name]
        experiments = self._distinct(self._setting, *labels)
        return experiments == self.rows or self._distinct(self._cell, *labels) < self.rows

    def may_weigh(self, name: str) -> bool:
        """Not if it is all ones, or numbers the rows of the file or of each setting."""
        values = self._numbers(name)
        steps = (np.diff(values) == 1) | (values[1:] == values[0])
        index = steps.all() and (values[0] == 0 or (values[0] == 1 and values.max() >= _FEW))
        return not index and bool((values != 1).any())

    def are_counts(self, name: str) -> bool:
        """Whether it varies within a setting, in rows that do not repeat as single shots do."""
        column = self._columns[name]
        varies = self._distinct(self._setting, column) > len(self._setting.values)
        alike = self._distinct(self._cell, column) if self._repeats(name) else self.rows
        return varies and 2 * alike >= self.rows

    def is_total(self, name: str, n: int | None) -> bool:
        """Whether it stands beside single shots, as their number or as that of the sites."""
        column = self._columns[name]
        if self._distinct(self._setting, column) > len(self._setting.values):
            return False
        shots = np.bincount(self._setting.codes)[self._setting.codes]
        values = self._numbers(name)
        totals = (values == shots).all() or (values == self._whole).all() or (values == n).all()
        return self._repeats(name) or (self.rows >= _FEW and not self.is_full(n) and bool(totals))

    def is_full(self, n: int | None) -> bool:
        """Whether so many outcomes have a row that single shots would repeat."""
        return n is not None and self.rows >= max(_FEW, len(self._setting.values) << n >> 1)

    def like_counts(self, name: str) -> bool:
        """Whether a column with no telling name could hold counts."""
        column, values = self._columns[name], self._numbers(name)
        ascends = bool((np.diff(values) >= 0).all())
        whole = bool((values == values.round()).all())
        if self._repeats(name):
            varied = len(column.values) > 4 and self._distinct(self._cell, column) > 0.8 * self.rows
            return whole and varied and not ascends
        return (
            is_unnamed(name) or self.rows < _FEW or (not ascends and (whole or values.max() <= 1))
        )
