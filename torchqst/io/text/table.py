"""Named columns of cells: the one form into which every layout of rows is read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError
from torchqst.io.source import check_rows

#: Says where a row stands in its source, such as "line 14".
Place: TypeAlias = Callable[[int], str]


def row_number(row: int) -> str:
    return f"row {row}"


class _Numbering(dict[Any, int]):
    def __missing__(self, key: Any) -> int:
        self[key] = number = len(self)
        return number


class ColumnBuilder:
    """Collects a column a chunk at a time, and keeps each distinct cell once."""

    def __init__(self) -> None:
        self._numbers = _Numbering()
        self._codes = [np.zeros(0, np.uint8)]

    def extend(self, cells: Iterable[str]) -> None:
        codes = np.fromiter(map(self._numbers.__getitem__, cells), np.uint32)
        self._codes.append(codes.astype(np.min_scalar_type(len(self._numbers))))

    def finish(self) -> Column:
        return Column(list(self._numbers), np.concatenate(self._codes))


@dataclass(frozen=True, eq=False)
class Column:
    """Row r holds `values[codes[r]]`. A cell is interpreted once, however many rows hold it."""

    values: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, cells: Iterable[Any] | Column) -> Column:
        """From one cell a row. Whatever is not text is taken as it prints."""
        if isinstance(cells, Column):
            return cells
        builder = ColumnBuilder()
        builder.extend(map(str, cells.tolist() if isinstance(cells, np.ndarray) else cells))
        return builder.finish()

    @classmethod
    def constant(cls, cell: str, rows: int) -> Column:
        return cls([cell], np.zeros(rows, np.uint8))

    @classmethod
    def concatenate(cls, columns: Sequence[Column]) -> Column:
        merged = cls.of(value for column in columns for value in column.values)
        starts = np.cumsum([0, *(len(column.values) for column in columns)])
        parts = [merged.codes[start:][c.codes] for start, c in zip(starts, columns, strict=False)]
        return cls(merged.values, np.concatenate(parts))

    @classmethod
    def join(cls, columns: Sequence[Column], separator: str = " ") -> Column:
        """The cells of several columns side by side."""
        builder, step = ColumnBuilder(), 2**20 // len(columns) + 1
        values = [np.array(column.values, object) for column in columns]
        for start in range(0, len(columns[0]), step):
            parts = [v[c.codes[start : start + step]] for v, c in zip(values, columns, strict=True)]
            builder.extend(map(separator.join, zip(*parts, strict=True)))
        return builder.finish()

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]]

    def take(self, rows: np.ndarray) -> Column:
        """Those rows, given as indices or as a mask, without the cells that only others hold."""
        codes = self.codes[rows]
        used = np.zeros(len(self.values), bool)
        used[codes] = True
        if used.all():
            return Column(self.values, codes)
        values = [self.values[index] for index in np.flatnonzero(used).tolist()]
        return Column(values, (np.cumsum(used) - 1).astype(codes.dtype)[codes])

    def map(self, change: Callable[[str], str]) -> Column:
        changed = list(map(change, self.values))
        if changed == self.values:
            return self
        merged = Column.of(changed)
        return Column(merged.values, merged.codes[self.codes])

    def places(self, place: Place) -> Place:
        """Where each of `values` first stands."""
        return lambda index: place(int((self.codes == index).argmax()))


class Table:
    """Rows under named columns, as a format reads them and before anything is interpreted.

    Args:
        columns: The cells of each column, one a row. The names `basis`, `outcome` and `count`
            are enough; docs/formats.md lists the others, and how cells may be spelt. Further
            columns serve `where` and `by`.
        place: Says where a row stands, for messages. By default "row 0", "row 1" and so on.
        notes: What the summary should say about how the file was read.
        decimal_point: Whether 1.200 is known to have decimals, and no thousands separator.

    Example:
        >>> len(Table({"basis": ["XZ", "XZ"], "outcome": ["01", "11"], "count": [37, 12]}))
        2
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        place: Place = row_number,
        *,
        notes: Iterable[str] = (),
        decimal_point: bool = True,
    ) -> None:
        self.columns = {str(name): Column.of(cells) for name, cells in columns.items()}
        self.place, self.notes, self.decimal_point = place, tuple(notes), decimal_point
        lengths = {len(column) for column in self.columns.values()}
        if len(lengths) > 1:
            raise InputError(f"its columns differ in length: {min(lengths)} to {max(lengths)}.")
        if not any(lengths):
            raise InputError("there are no shots.")
        check_rows(len(self))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def with_columns(self, columns: Mapping[str, Column], *notes: str) -> Table:
        """The same rows under other columns."""
        return Table(
            columns, self.place, notes=self.notes + notes, decimal_point=self.decimal_point
        )

    def take(self, rows: np.ndarray) -> Table:
        """Those rows, given as indices or as a mask."""
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        columns, place = {name: c.take(index) for name, c in self.columns.items()}, self.place
        return Table(
            columns,
            lambda row: place(int(index[row])),
            notes=self.notes,
            decimal_point=self.decimal_point,
        )
