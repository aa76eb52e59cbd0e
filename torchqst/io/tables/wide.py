"""Tables with many counts in a row, made long: one count a row."""

import re

import numpy as np

from torchqst.errors import InputError
from torchqst.io.nested.documents import Document, Pairs
from torchqst.io.options import Options
from torchqst.io.source import check_rows, shown
from torchqst.io.text import words
from torchqst.io.text.table import Column, Table, is_unnamed

_EMPTY = ("", "nan", "NaN", "NA", "<NA>", "None")
_DICT = re.compile(r"(\w+\()?\{.*\}\)?", re.DOTALL)


def lengthen(table: Table, options: Options) -> Table:
    """The table with the columns `outcome` and `count`, if it is wide; else as it is."""
    columns = table.columns
    stated = {words.role_of(name) for name in columns} | {*options.columns}
    for name, column in columns.items():
        free = "outcome" not in (options.columns if words.is_known(name) else stated)
        if free and words.mostly(_DICT.fullmatch, column.values):
            return _explode(table, name)
    if stated & {"count", "probability", "expectation"}:
        return table
    basis = next((c for c in columns.values() if words.mostly(words.is_basis, c.values)), None)
    if basis is None:
        return _by_basis(table) or _by_projector(table) or table
    if "outcome" in stated:
        return table
    n = words.width(basis.values[0])
    named = {name: cell for name in columns if (cell := words.named_outcome(name)) is not None}
    # The columns 0, 1 and 2 are sites if there are three, and q0 or A name no outcomes.
    numbers = sorted(int(name) for name in named if name.isdecimal() and len(name) < 6)
    by_site = len(named) == n and (
        numbers in ([*range(n)], [*range(1, n + 1)])
        or (n > 1 and all(len(cell) == 1 for cell in named.values()))
    )
    if len(named) > 1 and not by_site:
        _check_names(table, named, lacks_one=len(named) + 1 == 2 ** min(n, 62))
        return _melt(table, named, "outcome", "count", "one column an outcome")
    bare = [name for name, c in columns.items() if is_unnamed(name) and c is not basis]
    if len(bare) == 2 ** min(n, 62) == len(columns) - 1:
        bits = all(re.fullmatch(r"[+−-]?[01]?", cell) for cell in columns[bare[0]].values)
        if not bits and all(words.mostly(words.is_number, columns[name].values) for name in bare):
            return dense(table, bare)
    return table


def dense(table: Table, names: list[str]) -> Table:
    """The columns `names` hold the counts of all outcomes, in order."""
    n = len(names).bit_length() - 1
    outcomes = {name: f"{index:0{n}b}" for index, name in enumerate(names)}
    return _melt(table, outcomes, "outcome", "count", words.IN_ORDER)


def _check_names(table: Table, named: dict[str, str], *, lacks_one: bool = False) -> None:
    """A column of counts whose name has a slip must not be passed over.

    If just one outcome has no column, any column of varied numbers may be its own.
    """
    for name, column in table.columns.items():
        wordy = re.search(r"[^\W\d_XYZI]{2}|^\W*[^\W\d]\W*$", name)
        is_suspect = not wordy or (lacks_one and _could_be_counts(name, column))
        if name not in named and is_suspect and words.mostly(words.is_number, column.values):
            raise table.error(
                f"the column {shown(name)} is not named like {shown(next(iter(named)))} and the "
                "other columns of counts. Rename or remove it."
            )


def _could_be_counts(name: str, column: Column) -> bool:
    """Unlike an index or a time, counts go up and down."""
    if words.is_known(name) or not all(
        cell.isdecimal() and len(cell) < 16 for cell in column.values
    ):
        return False
    steps = np.diff(np.array([int(cell) for cell in column.values])[column.codes])
    return 4 * min((steps > 0).sum(), (steps < 0).sum()) > len(steps)


def _by_basis(table: Table) -> Table | None:
    named = {
        name: name
        for name in table.columns
        if words.is_basis(name) and (name.isupper() or len(name) > 1)
    }
    if not named:
        return None
    _check_names(table, named)
    rest = {name: column for name, column in table.columns.items() if name not in named}
    labels = [n for n, column in rest.items() if words.mostly(words.is_outcome, column.values)]
    known = [name for name in labels if words.suggests(name, "outcome")]
    label = (known or [name for name in labels if is_unnamed(name) or name == "index"])[-1:]
    cells = [cell for name in named for cell in table.columns[name].values[:100]]
    fractions = any(re.match(r"-|0[.,]", cell) for cell in cells if words.is_number(cell))
    if fractions and not known and (not label or any(cell.startswith("-") for cell in cells)):
        return _melt(table, named, "basis", "expectation", "one column a Pauli string")
    label = label or labels[:1]
    if not label:
        raise table.error("its columns are named for bases, but none holds the outcomes.")
    renamed = {"outcome" if name == label[0] else name: c for name, c in table.columns.items()}
    return _melt(table.with_columns(renamed), named, "basis", "count", "one column a basis")


def _by_projector(table: Table) -> Table | None:
    """Coincidences of two photons, with the first analyser in the rows."""
    named = {name: name for name in table.columns if words.is_projector(name)}
    rest = [name for name in table.columns if name not in named]
    if (
        len(named) < 2
        or not rest
        or not words.mostly(words.is_projector, table.columns[rest[0]].values)
    ):
        return None
    if not all(words.mostly(words.is_number, table.columns[name].values) for name in named):
        return None
    long = _melt(table, named, "outcome", "count", "site 0 in the rows, site 1 in the columns")
    columns = dict(long.columns)
    columns["outcome"] = Column.join([columns.pop(rest[0]), columns["outcome"]])
    return long.with_columns(columns)


def _melt(table: Table, named: dict[str, str], label: str, amount: str, note: str) -> Table:
    """One row for each cell of the columns `named` that is not empty."""
    rows = len(table)
    check_rows(rows * len(named))
    amounts = Column.concatenate([table.columns[name] for name in named])
    kept = np.flatnonzero(~np.array([cell in _EMPTY for cell in amounts.values])[amounts.codes])
    if not len(kept):
        raise table.error("there are no shots.")
    which, row = np.divmod(kept, rows)
    rest = {name: c.take(row) for name, c in table.columns.items() if name not in named}
    rest |= {label: Column.of(named.values()).take(which), amount: amounts.take(kept)}
    names = list(named)
    return table.with_columns(
        rest, note, place=lambda i: f"{table.place(int(row[i]))}, under {shown(names[which[i]])}"
    )


def _explode(table: Table, name: str) -> Table:
    """One row for each entry of the dicts in a column."""
    column, keys, counts, sizes = table.columns[name], [], [], []
    for index, cell in enumerate(column.values):
        try:
            entries = Document(cell).root
            if not isinstance(entries, Pairs):
                raise InputError("no dict")
        except InputError:
            raise InputError(
                f"{column.places(table.place)(index)}: {shown(cell)} is no dict of counts such as "
                "{'010': 37}."
            ) from None
        keys += [key for key, _ in entries]
        counts += [count if not isinstance(count, list) else "[...]" for _, count in entries]
        sizes.append(len(entries))
    lengths = np.array(sizes)[column.codes]
    check_rows(int(lengths.sum()))
    row = np.repeat(np.arange(len(table)), lengths)
    offsets = (np.cumsum(sizes) - sizes)[column.codes] - (np.cumsum(lengths) - lengths)
    entry = np.arange(len(row)) + offsets[row]
    rest = {other: c.take(row) for other, c in table.columns.items() if other != name}
    rest |= {"outcome": Column.of(keys).take(entry), "count": Column.of(counts).take(entry)}
    note = f"a dict of counts in each cell of {shown(name)}"
    return table.with_columns(rest, note, place=lambda i: table.place(int(row[i])))
