"""The table in a delimited text, as spreadsheets and people write it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.options import Options
from torchqst.io.source import is_comment, lines, option, shown
from torchqst.io.text import words
from torchqst.io.text.table import ColumnBuilder, Table, unnamed

_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 200
_SEARCHED_CHARACTERS = 2**21
_CHUNK_CELLS = 2**14
_END = "\0"


@dataclass(frozen=True)
class Header:
    #: The number of lines above the first row.
    skipped: int
    delimiter: str
    names: list[str]
    #: Whether the names stand in the file, on the last line skipped.
    written: bool = True


@contextmanager
def _long_fields() -> Iterator[None]:
    """A cell may hold a whole dict of counts."""
    before = csv.field_size_limit(2**30)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _reader(source: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        source = (line.strip().replace("\t", " ") + "\n" for line in source)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip(words.WRAPPING) for cell in next(_reader(iter([line]), delimiter), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(text: str, options: Options) -> Header | None:
    """The line that names the columns; without one, where rows with bases start."""
    head = text[: text.find("\n", _SEARCHED_CHARACTERS) + 1 or 8 * _SEARCHED_CHARACTERS]
    top = list(itertools.islice(lines(head), _MOST_TITLE_LINES))
    own = {str(name).lower() for names in options.columns.values() for name in names}
    named: list[tuple[tuple[int, bool, bool, int], Header]] = []
    bare = []
    for delimiter in _DELIMITERS:
        # Cells may hold spaces, so these separate only where nothing else does.
        if delimiter == " " and any(aligned and known > 1 for (known, aligned, *_), _ in named):
            break
        with _long_fields():
            rows = [
                (index, _cells(line.lstrip("# "), delimiter), is_comment(line))
                for index, line in enumerate(top)
                if re.search(r"[^\s,;|:\"-]", line) or re.fullmatch(r"[\s,;]*-[\s,;-]*", line)
            ]
        body = [(index, cells) for index, cells, comment in rows if not comment and cells]
        first = next((index for index, cells in body if _is_row(cells)), len(top))
        for index, cells, comment in rows:
            if index >= first:
                break
            below = next((row for later, row in body if later > index), [])
            if known := _known_names(cells, below, delimiter, own):
                # A title may mention the columns too; the header is the first line that names most.
                rank = (known, len(cells) == len(below), not comment, -index)
                named.append((rank, Header(index + 1, delimiter, cells)))
        if first < len(top):
            bare.append(_unknown_header(body, first, delimiter))
    if named:
        return max(named, key=lambda entry: entry[0])[1]
    return next(iter(bare), None)


def _is_row(cells: list[str]) -> bool:
    """Whether it has a basis or a projector, and a number."""
    if len(cells) < 2 or words.is_eigenstate(" ".join(cells)):
        return False
    some = cells[:64] + cells[-64:]
    labels = [c for c in some if words.is_projector(c) or words.is_basis(c)]
    data = [c for c in some if words.is_outcome(c) or words.is_number(c) or c.endswith("}")]
    labels = [c for c in labels if not (len(c) == 1 and c.islower()) or c == cells[0]]
    if not labels or not any(map(str.strip, data)):
        return False
    # One letter may be a word of a title, such as "I" or "x", or the name of a column.
    numbers = [c for c in data if not words.is_projector(c)]
    if not numbers:
        return any(map(words.is_basis, labels)) and len({*labels, *data}) == len(set(some))
    return 2 * len({*labels, *data}) > len(set(some))


def _known_names(cells: list[str], below: list[str], delimiter: str, own: set[str]) -> int:
    """How many of the cells are names of columns; 0 if the line is no header."""
    if len(cells) > limits.MAX_COLUMNS or words.is_eigenstate(" ".join(cells)):
        return 0
    known = sum(
        cell.lower() in own or words.is_known(cell) for cell in cells[:200] + cells[200:][-9:]
    )
    certain = any(words.role_of(cell) == "outcome" or cell.lower() in own for cell in cells[:200])
    rest, aligned = [cell for cell in cells[1:] if cell], len(cells) >= len(below) > 1
    if aligned and len(rest) > 1 and (labels := [cell for cell in below[:9] if cell]):
        by_outcome = words.mostly(words.named_outcome, rest) and any(map(words.is_basis, labels))
        by_basis = words.mostly(words.is_basis, rest) and any(map(words.is_number, labels))
        by_basis &= not any(map(words.is_number, rest))
        by_letter = all(map(words.is_projector, [*rest, labels[0]]))
        by_number = cells == ["", *map(str, range(len(rest)))]
        wide = (by_outcome and not words.is_number(cells[0])) or by_basis or by_letter or by_number
        if wide and (delimiter != " " or len(cells) == len(below)):
            return known + len(rest)
    if delimiter == " ":
        sites = sum(words.numbered(cell) is not None and cell[0].isalpha() for cell in cells[:200])
        whole = known + sites == len(cells) or (len(cells) == len(below) and _is_row(below))
        return known if whole and (certain or len(cells) == len(below) > 1) else 0
    alone = len(cells) == 1 and certain and len(below) <= 1
    return known if alone or (len(cells) > 1 and (certain or len(cells) == len(below))) else 0


def _unknown_header(body: list[tuple[int, list[str]]], first: int, delimiter: str) -> Header:
    """From the first clear row upwards: a row with a slip in it must not pass for a title."""
    width = len(dict(body)[first])
    for index, cells in reversed([entry for entry in body if entry[0] < first]):
        numbers = [cell for cell in cells if words.is_number(cell)]
        if len(cells) < width and _is_row([*cells, "0"]):  # its count is empty
            first = index
            continue
        if len(cells) == width and not numbers:
            return Header(index + 1, delimiter, cells)
        if not numbers or (len(cells) != width and re.search(r"[^\W\d_XYZI]{3}", "".join(cells))):
            break
        first = index
    return Header(first, delimiter, list(map(unnamed, range(width))), written=False)


def read_table(text: str, options: Options, header: Header | None = None) -> Table:
    """All columns, under the names that the file gives them."""
    header = header or find_header(text, options) or _plain_header(text, options)
    names = _distinct(header)
    if len(names) > limits.MAX_COLUMNS:
        raise InputError(f"{len(names):,} columns are above the limit of {limits.MAX_COLUMNS:,}.")
    builders, numbers = [ColumnBuilder() for _ in names], []
    with _long_fields():
        for rows, starts in _chunks(text, header):
            numbers.append(starts.astype(np.uint32))
            for builder, cells in zip(builders, zip(*rows, strict=True), strict=True):
                builder.extend(cells)
    if not numbers:
        raise InputError(f"line {header.skipped}: there are no rows below the header.")
    columns = [
        builder.finish().map(lambda cell: cell.strip(words.WRAPPING)) for builder in builders
    ]
    line = np.concatenate(numbers)
    return Table(
        dict(zip(names, columns, strict=True)),
        lambda row: f"line {line[row]}",
        notes=[] if header.written else ["no header"],
        # Where a comma separates fields, a point marks decimals.
        decimal_point=header.delimiter == ",",
        heading=f"line {header.skipped + (not header.written)}",
    )


def _plain_header(text: str, options: Options) -> Header:
    """Where neither names nor bases show what the columns are."""
    number, line = next(
        ((i, s.strip()) for i, s in enumerate(lines(text), 1) if s.strip() and not is_comment(s)),
        (1, ""),
    )
    delimiter = next((mark for mark in _DELIMITERS if mark in line), ",")
    with _long_fields():
        cells = _cells(line, delimiter)
    if len(cells) > 1 and not any(map(words.is_number, cells)):
        return Header(number, delimiter, cells)
    if cells and options.columns:
        return Header(number - 1, delimiter, list(map(unnamed, range(len(cells)))), written=False)
    raise InputError(
        f"line {number}: expected a header such as basis,outcome,count, found {shown(line)}. Say "
        f"what the columns hold, as in {option('columns', {'outcome': 0, 'count': 1})}. For one "
        f"shot a line, pass {option('format', 'text')}."
    )


def _distinct(header: Header) -> list[str]:
    names = [name or unnamed(index) for index, name in enumerate(header.names)]
    repeats = Counter(names)
    for index, name in enumerate(names):
        if repeats[name] > 1:
            if _holds_data(name):
                raise InputError(
                    f"line {header.skipped}: the header has the column {shown(name)} twice."
                )
            names[index] = f"{name} ({unnamed(index)})"
    return names


def _holds_data(name: str) -> bool:
    return bool(words.is_known(name) or words.is_basis(name) or words.named_outcome(name))


def _chunks(text: str, header: Header) -> Iterator[tuple[list[list[str]], np.ndarray]]:
    """Whole rows of data, and the line on which each starts."""
    width, last = len(header.names), header.skipped
    # A quote that is never closed swallows the end mark.
    body = itertools.chain(itertools.islice(lines(text), last, None), [_END])
    reader = _reader(body, header.delimiter)
    first_name = header.names[0].lower()
    needed = max((i + 1 for i, name in enumerate(header.names) if _holds_data(name)), default=width)
    while True:
        try:
            rows = list(itertools.islice(reader, _CHUNK_CELLS // width + 1))
        except csv.Error:
            raise InputError(f"line {last + 1}: a quote is not closed below here.") from None
        if not rows:
            return
        start, last = last + 1, header.skipped + reader.line_num  # type: ignore[attr-defined]
        if last - start + 1 == len(rows) and set(map(len, rows)) == {width}:
            firsts = "\n".join({"", *(row[0] for row in rows)}).lower() + "\n"
            is_header = first_name and first_name in firsts
            suspect = is_header or re.search(r"[#\0]|\n[^\w(|\[+\n]", firsts)
            if not suspect and all(row[0].strip() for row in rows):
                yield rows, np.arange(start, last + 1)
                continue
        kept, starts = [], []
        for row in rows:
            line, start = start, start + 1 + sum(cell.count("\n") for cell in row)
            if start > line + 1 or _END in "".join(row[-1:])[1:]:
                _check_quotes(row, line, header.delimiter)
            if _is_filler(row, header, line):
                continue
            if len(row) < needed or "".join(row[width:]).strip():
                above = (
                    f"the header on line {header.skipped}" if header.written else "the first row"
                )
                raise InputError(
                    f"line {line}: {shown(header.delimiter.join(row))} has {len(row)} fields, but "
                    f"{above} has {width}."
                )
            kept.append(row[:width] + [""] * (width - len(row)))
            starts.append(line)
        if kept:
            yield kept, np.array(starts)


def _is_filler(row: list[str], header: Header, line: int) -> bool:
    """An empty row, a rule, a comment, or the header again where files were joined."""
    joined = "".join(row).strip(words.WRAPPING + _END)
    if not joined or (header.delimiter == "|" and not joined.strip("-: ")):
        return True
    again = (cell.strip(words.WRAPPING + "#").lower() for cell in row)
    whole = header.written and len(row) >= len(header.names)
    if whole and all(cell == name.lower() for cell, name in zip(again, header.names, strict=False)):
        return True
    if not is_comment(row[0]):
        return False
    labelled = header.written and not words.is_known(header.names[0])
    if labelled and len(row) == len(header.names) and words.is_number(row[-1].strip()):
        raise InputError(
            f"line {line}: {shown(row[0])} may start a comment or label a row of data. Remove the "
            "line or the #."
        )
    return True


def _check_quotes(row: list[str], line: int, delimiter: str) -> None:
    """A note may span lines; rows swallowed by a stray quote must not vanish."""
    swallowed = re.compile(rf"\d\"?{re.escape(delimiter)}|[,;\t|]\"?\d")
    for cell in row:
        counts = cell.startswith("{") and cell.endswith("}")
        if _END in cell or (not counts and swallowed.search(cell.partition("\n")[2])):
            raise InputError(f"line {line}: a quote opens here and is not closed on this line.")
