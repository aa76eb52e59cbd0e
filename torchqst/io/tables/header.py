"""Where the table starts in a text or a sheet, and which of the rows below are data."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.schema import Schema
from torchqst.io.source import is_comment, option, shown
from torchqst.io.symbols import words
from torchqst.io.table import Column, Table, unnamed

MOST_TITLE_LINES = 200


@dataclass(frozen=True)
class Header:
    #: The number of lines above the first row.
    skipped: int
    names: list[str]
    #: Whether the names stand in the file, on the last line skipped.
    written: bool = True
    #: How many of them are known, and whether the row below bears them out.
    evidence: tuple[int, bool] = (0, False)


def find_header(top: list[list[str]], said: Schema, *, spaced: bool = False) -> Header | None:
    """The line that names the columns; without one, where rows with bases start.

    Where cells are `spaced`, every title has several, and a header needs more evidence.
    """
    rows = _filled(top)
    body = {index: cells for index, cells in rows.items() if not is_comment(cells[0])}
    first = next((index for index, cells in body.items() if _is_row(cells)), len(top))
    own, found = {str(name).lower() for name in said.of()}, []
    for index, cells in rows.items():
        if index < first:
            below = body.get(first) or next((body[i] for i in body if i > index), [])
            names = [cells[0].lstrip("# "), *cells[1:]]
            if spaced:  # An index has no name there.
                names = list(filter(None, names))
                names = [""] * (first == index + 1 and len(below) == len(names) + 1 > 2) + names
            if known := _known_names(names, below, own, spaced):
                found.append(Header(index + 1, names, True, (known, len(names) == len(below))))
    if found:
        # A title may mention the columns too; the header is the first line that names most.
        return max(found, key=lambda header: (header.evidence, header.skipped - 1 in body))
    return _above_rows(body, first) if first < len(top) else None


def _filled(top: list[list[str]]) -> dict[int, list[str]]:
    rows = {index: list(map(words.unwrapped, cells)) for index, cells in enumerate(top)}
    for cells in rows.values():
        while cells and not cells[-1]:
            cells.pop()
    return {index: cells for index, cells in rows.items() if cells}


def _is_row(cells: list[str]) -> bool:
    """Whether it has a basis or a projector, and a number."""
    if len(cells) < 2 or words.is_eigenstate(" ".join(cells)):
        return False
    some = set(cells[:64] + cells[-64:])
    labels = {c for c in some if words.is_projector(c) or words.is_basis(c)}
    data = {c for c in some if words.is_outcome(c) or words.is_number(c) or c.endswith("}")}
    # One letter may be a word of a title, such as "I" or "x", or the name of a column.
    labels = {c for c in labels if not (len(c) == 1 and c.islower()) or c == cells[0]}
    if not labels or not data:
        return False
    if all(map(words.is_projector, data)):
        return any(map(words.is_basis, labels)) and labels | data == some
    return 2 * len(labels | data) > len(some)


def _known_names(cells: list[str], below: list[str], own: set[str], spaced: bool) -> int:
    """How many of the cells are names of columns; 0 if the line is no header."""
    if not 0 < len(cells) <= limits.MAX_COLUMNS or words.is_eigenstate(" ".join(cells)):
        return 0
    some, rest = set(cells[:200] + cells[-9:]), [cell for cell in cells[1:] if cell]
    known = sum(cell.lower() in own or words.is_known(cell) for cell in some)
    certain = any(words.role_of(cell) == "outcome" or cell.lower() in own for cell in some)
    aligned, labels = len(cells) == len(below) > 1, [cell for cell in below[:9] if cell]
    if len(rest) > 1 and labels and (aligned or (len(cells) > len(below) > 1 and not spaced)):
        by_outcome = words.mostly(words.named_outcome, rest) and any(map(words.is_basis, labels))
        by_basis = words.mostly(words.is_basis, rest) and not any(map(words.is_number, rest))
        if (
            (by_outcome and not words.is_number(cells[0]))
            or (by_basis and any(map(words.is_number, labels)))
            or all(words.is_projector(cell.upper()) for cell in [*rest, labels[0]])
            or cells == ["", *map(str, range(len(rest)))]
        ):
            return known + len(rest)
    if spaced:
        sites = sum(words.numbered(cell) is not None and cell[0].isalpha() for cell in some)
        whole = known + sites >= len(some) or (aligned and _is_row(below))
        return known if whole and (certain or aligned) else 0
    return known if aligned or (certain and (len(cells) > 1 or len(below) <= 1)) else 0


def _above_rows(body: dict[int, list[str]], first: int) -> Header:
    """From the first clear row upwards: a row with a slip in it must not pass for a title."""
    width = len(body[first])
    looks = (words.is_basis, words.is_outcome, words.is_number)
    evidence = (0, all(any(look(cell) for look in looks) for cell in body[first][:64]))
    for index in reversed([index for index in body if index < first]):
        cells = body[index]
        has_number = any(map(words.is_number, cells))
        if len(cells) == width and not has_number:
            return Header(index + 1, cells, True, evidence)
        is_title = len(cells) != width and re.search(r"[^\W\d_XYZI]{3}", "".join(cells))
        if (is_title or not has_number) and not (len(cells) < width and _is_row([*cells, "0"])):
            break
        first = index
    return Header(first, list(map(unnamed, range(width))), False, evidence)


def first_line(top: list[list[str]], said: Schema) -> Header:
    """The header where neither names nor bases show one."""
    rows = ((i, cells) for i, cells in _filled(top).items() if not is_comment(cells[0]))
    index, cells = next(rows, (0, []))
    if len(cells) > 1 and (words.is_known(cells[0]) or not any(map(words.is_number, cells))):
        return Header(index + 1, cells)
    if cells and said.columns:
        return Header(index, list(map(unnamed, range(len(cells)))), written=False)
    raise InputError(
        f"line {index + 1}: expected a header such as basis,outcome,count, found "
        f"{shown(' '.join(cells))}. Say what the columns hold, as in "
        f"{option('columns', {'outcome': 0, 'count': 1})}. For one shot a line, pass "
        f"{option('format', 'text')}."
    )


def as_table(
    header: Header, columns: list[Column], lines: np.ndarray, *, decimal_point: bool
) -> Table:
    """The data among the rows below `header`. Any columns beyond its names must be empty."""
    columns, names = [column.map(words.unwrapped) for column in columns], _distinct(header)
    kept = np.arange(len(lines), dtype=np.uint32)[~_is_filler(header, columns, lines)]
    while len(kept) and _is_footer([column[kept[-1]] for column in columns]):
        kept = kept[:-1]
    if not len(kept):
        raise InputError(f"line {header.skipped}: there are no rows below the header.")
    for column in columns[len(names) :]:
        for row in kept[column.where(bool)[kept]][:1]:
            raise InputError(
                f"line {lines[row]}: {shown(column[row])} stands beyond the {len(names)} fields "
                f"of {'the header' if header.written else 'the first row'}."
            )
    table = Table(
        dict(zip(names, columns, strict=False)),
        lambda row: f"line {lines[row]}",
        notes=[] if header.written else ["no header"],
        decimal_point=decimal_point,
        heading=f"line {header.skipped + (not header.written)}",
    )
    kept = kept[header.written and _are_units(columns, kept) :]
    return table if len(kept) == len(table) else table.take(kept)


def _distinct(header: Header) -> list[str]:
    names = [name or unnamed(index) for index, name in enumerate(header.names)]
    repeats = Counter(names)
    for name in names:
        if repeats[name] > 1 and (
            words.is_known(name) or words.is_basis(name) or words.named_outcome(name)
        ):
            raise InputError(f"line {header.skipped}: the header has {shown(name)} twice.")
    return [f"{name} ({unnamed(i)})" if repeats[name] > 1 else name for i, name in enumerate(names)]


def _is_filler(header: Header, columns: list[Column], lines: np.ndarray) -> np.ndarray:
    """An empty row, a comment, or the header again where files were joined."""
    names = [name.lower() for name in header.names]
    filler = columns[0].where(lambda cell: not cell[:1].isalnum() or cell.lower() == names[0])
    if not filler.any():
        return filler
    some = [column.take(filler) for column in columns]
    empty = ~np.any([column.where(bool) for column in some], axis=0)
    again = np.all(
        [
            column.map(lambda cell: cell.lstrip("# ").lower()).where(name.__eq__)
            for column, name in zip(some, names, strict=False)
        ],
        axis=0,
    )
    comment = some[0].where(is_comment) & ~again
    if header.written and not words.is_known(names[0]):
        for line in lines[filler][comment & some[len(names) - 1].where(words.is_number)][:1]:
            raise InputError(
                f"line {line}: the # may start a comment or label a row of data. Remove the line "
                "or the #."
            )
    filler[filler] = empty | again | comment
    return filler


def _is_footer(cells: list[str]) -> bool:
    return not any(cells[1:]) and bool(re.search(r"(?i)[^\W\d_xyzi]{2}.* ", cells[0]))


def _are_units(columns: list[Column], rows: np.ndarray) -> bool:
    """Whether the first row has no numbers, bases or outcomes, where the next has some."""

    def has_data(row: int) -> bool:
        cells = [re.sub(r"^[\[(]1[\])]$|1/|^-$", "", column[row]) for column in columns[:64]]
        return any(re.search(r"\d", c) or words.is_basis(c) or words.is_outcome(c) for c in cells)

    return len(rows) > 1 and len(columns) > 1 and has_data(rows[1]) and not has_data(rows[0])
