"""Shots as text, one a line; QuCumber and NetKet keep their bases in a parallel file."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.interpreting import spellings
from torchqst.io.schema import Schema
from torchqst.io.source import (
    check_readable,
    check_rows,
    decode,
    is_comment,
    naming,
    option,
    read_bytes,
)
from torchqst.io.symbols import cells, words
from torchqst.io.table import Column, Place, Table
from torchqst.io.tables.delimited import read_columns
from torchqst.measurement import Counts

_MOST_TITLE_LINES = 20
_SEPARATORS = str.maketrans(',;"[]()\t', " " * 8)


@dataclass(frozen=True)
class Shots:
    """Any text that no other format recognises."""

    name: str

    def recognises(self, source: Source) -> bool:
        return False

    def read(self, source: Source) -> Table:
        source.refuse("key")
        if self.name != "text" and source.options.bases is None:
            raise InputError(
                f"{self.name} data needs its file of bases: pass {option('bases', 'FILE')}."
            )
        spelt = source.options.letters.outcome
        shots, place = _content_lines(source.text, lambda line: _is_title(spelt(line)))
        _check_no_counts(source.text, len(shots[0].split()))
        table = _without_header(Table({"outcome": shots}, place), source.options)
        return with_bases(table, source.options)


for _name in ("text", "qucumber", "netket"):
    register_format(Shots(_name))


def _without_header(table: Table, options: Schema) -> Table:
    """A first line of numbers may be no shot: the number of sites, or pandas' column names."""
    shots = table.columns["outcome"]
    first, n = shots[0].split(), len(shots[len(shots) - 1].split())
    if len(shots) == 1:
        return table
    if words.is_eigenstate(shots[1]) and first == [str(len(re.findall("[XYZxyz]", shots[1])))]:
        return table.take(np.arange(1, len(shots)))
    if n < 3 or first != list(map(str, range(n))):
        return table
    rest = table.take(np.arange(1, len(shots)))
    seen = " ".join(rest.columns["outcome"].values[:9999]).split()
    # Beside bases there are only bits; and among many shots, the last digit would come again.
    if options.bases is not None or (n > 4 and len(rest) >= 50 and first[-1] not in seen):
        return rest.with_columns(rest.columns, f"{table.place(0)} as a header")
    message = (
        f"The first row, on {table.place(0)}, counts from 0 to {n - 1} as the header that pandas "
        "writes does. It was read as a shot. If it is a header, put # before it."
    )
    table.notices = (Notice("ambiguous_header", message),)
    return table


def with_bases(table: Table, options: Schema) -> Table:
    """Rows of numbers beside their file of bases: one shot a row, or the counts of all outcomes."""
    rows = table.columns["outcome"]
    width = len(rows[0].split())
    if options.bases is None:
        return table
    with naming(options.bases):
        # A basis taken for a title cannot go unnoticed: the files would differ in length.
        bases, place = _content_lines(decode(read_bytes(options.bases)), _is_no_basis)
        spelt = spellings.respell_bases(bases, place, options.letters)
        n = cells.parse_bases(spelt.values, spelt.places(place), signed=True).shape[1]
    if len(bases) != len(rows):
        raise InputError(
            f"it has {len(rows):,} rows, but {options.bases} has {len(bases):,} bases of {n}. Each "
            "row needs its own line of bases."
        )
    if width != 2 ** min(n, 62):
        return table.with_columns({"basis": bases, "outcome": rows})
    rule = f"does not have the {width} counts of the outcomes of {n} qubits."
    spellings.refuse(rows, table.place, rows.where(lambda r: len(r.split()) != width), "row", rule)
    counts = zip(*(row.split() for row in rows.values), strict=True)
    columns = {f"{k:0{n}b}": Column.of(some).take(rows.codes) for k, some in enumerate(counts)}
    return table.with_columns({"basis": bases} | columns, words.IN_ORDER)


def _check_no_counts(text: str, width: int) -> None:
    """A column of small counts would pass for one more site."""
    for number, line in enumerate(text[:9999].split("\n")[:_MOST_TITLE_LINES], 1):
        names = re.findall(r"\w+", line.lower())
        if len(names) == width and {"count", "counts"} & set(names) and line[0] != "#":
            raise InputError(
                f"line {number}: a column holds counts, but here each line is one shot. Join the "
                "sites in one column, under the header outcome,count."
            )


def _content(line: str) -> str:
    data, mark, rest = line.translate(_SEPARATORS).partition("#")
    return (data if mark and is_comment(mark + rest) else data + mark + rest).strip()


def _content_lines(text: str, title: Callable[[str], bool]) -> tuple[Column, Place]:
    """The lines that are not empty, a comment or a title, with spaces as their only separators."""
    column = read_columns(text, 0, 1, "\x1f", quoting=csv.QUOTE_NONE)[0].map(_content)
    kept = column.where(lambda line: line[:1].isdigit() or (line and not words.is_total(line)))
    for _ in range(_MOST_TITLE_LINES):
        if kept[first := int(kept.argmax())] and title(column[first]):
            kept[first] = False
    if not kept.any():
        raise InputError(
            "line 1: there are no rows of data. A table needs a header such as basis,outcome,count."
        )
    return column.take(kept), lambda row: f"line {np.flatnonzero(kept)[row] + 1}"


def _is_title(line: str) -> bool:
    """Words, or column names such as q0 q1 q2, as opposed to numbers with a slip among them."""
    names = line.split()
    if re.fullmatch(r"[XYZI\s]++[\d\s]+", line, re.IGNORECASE) or words.is_projector(line):
        return False
    if re.match(r"(?i)(true|false)\b", line):
        return False
    if len(names) > 1 and all(name[0].isalpha() for name in names):
        return True
    return line == "sep=" or bool(re.search(r"[^\W\d_]{3}", re.sub("(?i)nan|inf|none", "", line)))


def _is_no_basis(line: str) -> bool:
    names = line.split()
    if len(names) > 1 and names == list(map(str, range(len(names)))):
        return True
    return not words.is_basis(line) and _is_title(re.sub("[XYZxyz]", "", line) or "0")


def dump(data: Counts) -> bytes:
    check_rows(data.shots)
    check_readable(2 * data.povm.width * data.shots)
    if data.povm.base > 10:
        rows = cells.outcome_strings(data.outcomes, data.povm.base)
        return "".join(f"{row}\n" * k for row, k in zip(rows, data.counts, strict=True)).encode()
    characters = np.full((len(data), 2 * data.povm.width), ord(" "), np.uint8)
    characters[:, ::2] = data.outcomes + ord("0")
    characters[:, -1] = ord("\n")
    return np.repeat(characters, data.counts, axis=0).tobytes()
