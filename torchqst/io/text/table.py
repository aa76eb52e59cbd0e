"""Named columns of cells: the one form into which every layout of rows is read."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.source import check_cells, check_rows

#: Says where a row stands in its source, such as "line 14".
Place: TypeAlias = Callable[[int], str]


def row_number(row: int) -> str:
    return f"row {row}"


def unnamed(index: int) -> str:
    """The name of a column that has none."""
    return f"column {index}"


def is_unnamed(name: str) -> bool:
    return name.startswith(("column ", "Unnamed: ")) and name.split(" ", 1)[1].isdecimal()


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
        if len(set(changed)) == len(changed):
            return Column(changed, self.codes)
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
        heading: Where the names of the columns stand, for messages.

    Examples:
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
        heading: str | None = None,
    ) -> None:
        self.columns = {str(name): Column.of(cells) for name, cells in columns.items()}
        self.place, self.notes, self.decimal_point = place, tuple(notes), decimal_point
        self.heading = heading
        self.notices: tuple[Notice, ...] = ()
        lengths = {len(column) for column in self.columns.values()}
        if len(lengths) > 1:
            raise InputError(f"its columns differ in length: {min(lengths)} to {max(lengths)}.")
        if not any(lengths):
            raise InputError("there are no shots.")
        check_rows(len(self))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def error(self, message: str) -> InputError:
        """An error about the columns."""
        return InputError(f"{self.heading}: {message}" if self.heading else message)

    def with_columns(
        self, columns: Mapping[str, Column], *notes: str, place: Place | None = None
    ) -> Table:
        """The same table under other columns; with other rows, if `place` says where they stand."""
        table = copy.copy(self)
        table.columns, table.notes = dict(columns), self.notes + notes
        table.place = place or self.place
        if not len(table):
            raise self.error("there are no shots.")
        return table

    def take(self, rows: np.ndarray) -> Table:
        """Those rows, given as indices or as a mask."""
        index, place = np.flatnonzero(rows) if rows.dtype == bool else rows, self.place
        columns = {name: column.take(index) for name, column in self.columns.items()}
        return self.with_columns(columns, place=lambda row: place(int(index[row])))

    @classmethod
    def concatenate(cls, parts: Sequence[Table], names: Sequence[str]) -> Table:
        """The rows of several tables, whose `names` the places of the rows then carry."""
        sizes = list(map(len, parts))
        starts = np.cumsum([0, *sizes])

        def place(row: int) -> str:
            index = int(np.searchsorted(starts, row, "right")) - 1
            return f"{names[index]}, {parts[index].place(row - int(starts[index]))}"

        table = cls(
            stack([part.columns for part in parts], sizes),
            place,
            notes=dict.fromkeys(note for part in parts for note in part.notes),
            decimal_point=all(part.decimal_point for part in parts),
        )
        table.notices = tuple(dict.fromkeys(notice for part in parts for notice in part.notices))
        return table


def stack(parts: Sequence[Mapping[str, Column]], sizes: Sequence[int]) -> dict[str, Column]:
    """The columns of several parts one below the other, empty where a part lacks one."""
    names = dict.fromkeys(name for part in parts for name in part)
    check_cells(sum(sizes), len(names), max(map(len, parts)))
    return {
        name: Column.concatenate(
            [
                part[name] if name in part else Column.constant("", size)
                for part, size in zip(parts, sizes, strict=True)
            ]
        )
        for name in names
    }
