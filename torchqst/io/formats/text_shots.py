"""Shots as text, one a line; QuCumber and NetKet keep their bases in a parallel file."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.options import Options
from torchqst.io.source import (
    check_readable,
    check_rows,
    decode,
    is_comment,
    lines,
    naming,
    option,
    read_bytes,
)
from torchqst.io.text import cells, words
from torchqst.io.text.table import Column, ColumnBuilder, Place, Table
from torchqst.measurement import Counts

_MOST_TITLE_LINES = 20
_SEPARATORS = str.maketrans(',;"[]()\t', " " * 8)
_CHUNK = 2**16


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
        shots, place = _content_lines(source.text, _is_title)
        _check_no_counts(source.text, len(shots[0].split()))
        table = _without_header(Table({"outcome": shots}, place), source.options)
        return with_bases(table, source.options)


for _name in ("text", "qucumber", "netket"):
    register_format(Shots(_name))


def _without_header(table: Table, options: Options) -> Table:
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
    # Beside bases there are only bits, and no measurement here is told by its digits alone.
    if options.bases is not None:
        return rest.with_columns(rest.columns, f"{table.place(0)} as a header")
    message = (
        f"The first row, on {table.place(0)}, counts from 0 to {n - 1} as the header that pandas "
        "writes does. It was read as a shot. If it is a header, put # before it."
    )
    table.notices = (Notice("ambiguous_header", message),)
    seen = {
        int(cell)
        for row in rest.columns["outcome"].values[:9999]
        for cell in row.split()
        if cell.isdecimal() and len(cell) < 9
    }
    if n > 4 and seen and len(rest) >= 50 and n - 1 > max(seen):
        return rest.with_columns(rest.columns, f"{table.place(0)} as a header")
    return table


def with_bases(table: Table, options: Options) -> Table:
    """Rows of numbers beside their file of bases: one shot a row, or the counts of all outcomes."""
    rows = table.columns["outcome"]
    width = len(rows[0].split())
    if options.bases is None:
        return table
    with naming(options.bases):
        # A basis taken for a title cannot go unnoticed: the files would differ in length.
        bases, place = _content_lines(decode(read_bytes(options.bases)), _is_no_basis)
        bases = bases.map(words.basis_letters)
        n = cells.parse_bases(bases.values, bases.places(place), unmeasured=True).shape[1]
    if len(bases) != len(rows):
        raise InputError(
            f"it has {len(rows):,} rows, but {options.bases} has {len(bases):,} bases of {n}. Each "
            "row needs its own line of bases."
        )
    if width != 2 ** min(n, 62):
        return table.with_columns({"basis": bases, "outcome": rows})
    for index, row in enumerate(rows.values):
        if len(row.split()) != width:
            raise InputError(
                f"{rows.places(table.place)(index)}: it has {len(row.split())} counts, but {n} "
                f"qubits have {width} outcomes."
            )
    counts = zip(*(row.split() for row in rows.values), strict=True)
    columns = {f"{k:0{n}b}": Column.of(some).take(rows.codes) for k, some in enumerate(counts)}
    return table.with_columns({"basis": bases} | columns, words.IN_ORDER)


def _check_no_counts(text: str, width: int) -> None:
    """A column of small counts would pass for one more site."""
    for number, line in enumerate(itertools.islice(lines(text), _MOST_TITLE_LINES), 1):
        names = re.findall(r"\w+", line.lower())
        if len(names) == width and {"count", "counts"} & set(names) and line[0] != "#":
            raise InputError(
                f"line {number}: a column holds counts, but here each line is one shot. Join the "
                "sites in one column, under the header outcome,count."
            )


def _content(line: str) -> str:
    data, mark, rest = line.partition("#")
    return (data if mark and is_comment(mark + rest) else line).strip()


def _content_lines(text: str, title: Callable[[str], bool]) -> tuple[Column, Place]:
    """The lines that are not empty, a comment or a title, with spaces as their only separators."""
    builder, start = ColumnBuilder(), 0
    while start <= len(text):
        stop = text.find("\n", start + _CHUNK)
        stop = len(text) if stop < 0 else stop
        builder.extend(text[start:stop].translate(_SEPARATORS).split("\n"))
        start = stop + 1
    column = builder.finish().map(_content)
    kept = np.array(list(map(bool, column.values)))[column.codes]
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
