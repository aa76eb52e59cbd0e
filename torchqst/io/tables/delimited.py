"""The table in a delimited text."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from torchqst.errors import InputError
from torchqst.io.schema import Schema
from torchqst.io.source import check_cells
from torchqst.io.table import Column, Table
from torchqst.io.tables.header import MOST_TITLE_LINES, Header, as_table, find_header, first_line

_DELIMITERS = ",;\t| "
_SEARCHED_CHARACTERS = 2**21
_CHUNK_CELLS = 2**15


def _top(text: str, delimiter: str) -> list[list[str]]:
    """The cells of the first lines. A dict of counts is cut short, to what `csv` takes."""
    head = text[: text.find("\n", _SEARCHED_CHARACTERS) + 1 or 8 * _SEARCHED_CHARACTERS]
    lines = re.sub(r"\{[^{}\n]{99,}\}", "{...}", head).split("\n", MOST_TITLE_LINES)
    del lines[MOST_TITLE_LINES:]
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return [next(csv.reader([s], delimiter=delimiter, skipinitialspace=True)) for s in lines]
    except csv.Error:
        return []


def layout(text: str, said: Schema) -> tuple[Header, str] | None:
    """The header and the delimiter that give the most known names."""
    found: list[tuple[Header, str]] = []
    for delimiter in _DELIMITERS:
        # Cells may hold spaces, so these separate only where nothing else does.
        if delimiter == " " and any(h.evidence[0] > 1 and h.evidence[1] for h, _ in found):
            break
        if header := find_header(_top(text, delimiter), said, spaced=delimiter == " "):
            found.append((header, delimiter))
    return max(found, key=lambda entry: entry[0].evidence, default=None)


def read_columns(text: str, skipped: int, width: int, sep: str, **keys: Any) -> list[Column]:
    """The first `width` columns below the lines `skipped`, with a row for an empty line too."""
    # pandas takes the number of columns from the first line.
    names = (" " if sep == r"\s+" else sep).join(map(str, range(width)))
    content = re.sub(rf"\A(.*\n?){{{skipped}}}", names + "\n", text, count=1).encode()
    keys |= {"dtype": object, "na_filter": False, "skip_blank_lines": False, "index_col": False}
    keys |= {"usecols": range(width), "chunksize": max(_CHUNK_CELLS // width, 2**12)}
    with pd.read_csv(io.BytesIO(content), sep=sep, skipinitialspace=True, **keys) as chunks:
        parts = [list(map(Column.of, chunk.to_numpy().T)) for chunk in chunks]
    return [Column.concatenate(column) for column in zip(*parts, strict=True)]


def read_table(text: str, said: Schema, known: tuple[Header, str] | None = None) -> Table:
    """All columns, under the names that the file gives them."""
    if (known := known or layout(text, said)) is None:
        line = re.search(r"^[^#\n]*\S.*|", text, re.MULTILINE)[0]  # type: ignore[index]
        delimiter = next((mark for mark in _DELIMITERS if mark in line), ",")
        known = first_line(_top(text, delimiter), said), delimiter
    header, delimiter = known
    if delimiter == "|":  # Markdown's rule
        text = re.sub(r"(?m)^[|: ]*---[|: -]*$", "", text)
    rows, width = text.count("\n") + 1, len(header.names)
    check_cells(rows, width, len(text) / rows)
    try:
        # One more column shows a row that has too many fields.
        columns = read_columns(text, header.skipped, width + 1, delimiter.replace(" ", r"\s+"))
    except pd.errors.ParserError:
        line = text.count("\n", 0, text.rfind('"')) + 1
        raise InputError(f"line {line}: a quote opens here and is not closed.") from None
    lines = np.arange(len(columns[0]), dtype=np.uint32) + header.skipped + 1
    if '"' in text:
        _allow_for_notes(columns, lines, delimiter)
    # Where a comma separates fields, a point marks decimals.
    table = as_table(header, columns, lines, decimal_point=delimiter == ",")
    if delimiter != " ":
        return table
    # Between spaces an empty cell moves the others up, so it cannot stand for 0.
    return table.with_columns(
        {n: c.map(lambda cell: cell or "absent") for n, c in table.columns.items()}
    )


def _allow_for_notes(columns: list[Column], lines: np.ndarray, delimiter: str) -> None:
    """A note may span lines, and moves those below; rows behind a stray quote must not vanish."""
    swallowed = re.compile(rf"\n.*(\d\"?{re.escape(delimiter)}|[,;\t|]\"?\d)")
    for column in columns:
        breaks = np.array([cell.count("\n") for cell in column.values], np.uint32)[column.codes]
        lines[1:] += np.cumsum(breaks[:-1], dtype=np.uint32)
        lost = column.where(lambda cell: not cell.endswith("}") and swallowed.search(cell))
        for line in lines[lost][:1]:
            raise InputError(f"line {line}: a quote opens here and is not closed on this line.")
