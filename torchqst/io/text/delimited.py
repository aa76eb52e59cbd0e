"""The named columns of a delimited text, as spreadsheets and people write it."""

import csv
import difflib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchqst.errors import InputError
from torchqst.io.source import is_comment, lines, option, shown

_MOST_TITLE_LINES = 200
_SAMPLED_ROWS = 1000
_ALIASES = {"bases": "basis", "outcomes": "outcome", "bitstring": "outcome", "counts": "count"}
_LIKE_A_COUNT = re.compile(
    r"(^|[^a-z])(counts?|cnt|shots|freq\w*|prob\w*|weights?|occurrences?|hits)($|[^a-z])"
)
# Quotes, and the marks that keep a spreadsheet from reading 010 as a number: '010 and ="010".
_WRAPPING = " \t\n\"'=“”‘’"
_END = "\0"


@dataclass(frozen=True)
class Table:
    columns: dict[str, list[str]]
    #: The line of each row, from 1.
    line_numbers: list[int]
    delimiter: str

    def place(self, row: int) -> str:
        return f"line {self.line_numbers[row]}"


def _name(cell: str) -> str:
    name = cell.strip(_WRAPPING + "#").lower()
    return _ALIASES.get(name, name)


def find_header(text: str) -> tuple[int, str, list[str]] | None:
    """The index of the line that names a column `outcome`, its delimiter and its names."""
    found = []
    for index, line in enumerate(itertools.islice(lines(text), _MOST_TITLE_LINES)):
        if len(line) > 2**16 or not re.search("outcome|bitstring", line, re.IGNORECASE):
            continue
        for delimiter in ",;\t| ":
            names = [_name(cell) for cell in next(_reader(iter([line]), delimiter))]
            known = len({"basis", "prepared", "outcome", "count"} & set(names))
            if "outcome" in names and (delimiter != " " or known == len(names)):
                found.append(((known, not line.startswith("#"), -index), (index, delimiter, names)))
    # A title may mention the columns too; the header is the first line that names the most.
    return max(found, key=lambda entry: entry[0])[1] if found else None


def _reader(source: Iterator[str], delimiter: str) -> Any:
    if delimiter == " ":
        source = (line.strip() + "\n" for line in source)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def read_table(text: str, wanted: Sequence[str], others: bool = False) -> Table:
    """Those of the columns `wanted` that the header has. Other columns are passed over."""
    header = find_header(text)
    if header is None:
        number, first = next(((i, s) for i, s in enumerate(lines(text), 1) if s.strip()), (1, ""))
        raise InputError(
            f"line {number}: expected the header {','.join(wanted)}, found {shown(first.strip())}. "
            f"For one shot a line without a header, pass {option('format', 'text')}."
        )
    skipped, delimiter, names = header
    _check_names(names, wanted, skipped + 1)
    positions = {name: names.index(name) for name in wanted if name in names}
    if others:
        positions = {name: index for index, name in enumerate(names) if name} | positions
    columns: dict[str, list[str]] = {name: [] for name in positions}
    fill = [(columns[name].append, position) for name, position in positions.items()]
    needed, key = max(positions.get(name, 0) for name in wanted) + 1, positions["outcome"]
    sample: list[list[str]] = []
    named = max(position for position, name in enumerate(names) if name) + 1
    # A quote that is never closed swallows the end mark.
    body = itertools.chain(itertools.islice(lines(text + "\n"), skipped + 1, None), [_END])
    reader, numbers, last = _reader(body, delimiter), [], skipped + 1
    try:
        for row in reader:
            line, last = last + 1, skipped + 1 + reader.line_num
            if last > line:
                _check_quotes(row, line, delimiter)
            whole = len(row) == named and row[key][:1].isdigit()
            if not whole or "#" in row[0]:
                if whole and names[0] not in wanted and is_comment(row[0]):
                    raise InputError(
                        f"line {line}: {shown(row[0])} may start a comment or label a row of "
                        "data. Remove the line or the #."
                    )
                if _is_filler(row, key):
                    continue
                if len(row) < needed or "".join(row[named:]).strip():
                    raise InputError(
                        f"line {line}: {shown(delimiter.join(row))} has {len(row)} fields, but the "
                        f"header on line {skipped + 1} has {named}."
                    )
            numbers.append(line)
            if len(sample) < _SAMPLED_ROWS:
                sample.append(row)
            for append, position in fill:
                append(row[position].strip(_WRAPPING) if position < len(row) else "")
    except csv.Error:
        raise InputError(f"line {last + 1}: a quote is not closed, or a field is huge.") from None
    if not numbers:
        raise InputError(f"line {skipped + 1}: there are no rows below the header.")
    if "count" not in columns:
        _check_no_counts(sample, names, wanted, skipped + 1)
    return Table(columns, numbers, delimiter)


def _is_filler(row: list[str], key: int) -> bool:
    """An empty row, a comment, or the header again where files were joined."""
    return (
        not "".join(row).strip(_WRAPPING + _END)
        or is_comment(row[0])
        or (len(row) > key and _name(row[key]) == "outcome")
    )


def _check_quotes(row: list[str], line: int, delimiter: str) -> None:
    """A note may span lines; rows swallowed by a stray quote must not vanish."""
    for cell in row:
        if _END in cell or re.search(rf"\n.*(\d\"?{re.escape(delimiter)}|[,;\t|]\"?\d)", cell):
            raise InputError(f"line {line}: a quote opens here and is not closed on this line.")


def _check_names(names: list[str], wanted: Sequence[str], line: int) -> None:
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"line {line}: the header has the column '{name}' twice.")
    absent = [name for name in wanted if name not in names]
    for name in names:
        if name in wanted:
            continue
        close = difflib.get_close_matches(name, absent, 1, 0.7)
        if "count" in absent and (name in ("n", "num", "number") or _LIKE_A_COUNT.search(name)):
            close = ["count"]
        if close:
            raise _renaming(name, close[0], line)


def _check_no_counts(
    rows: list[list[str]], names: list[str], wanted: Sequence[str], line: int
) -> None:
    """Counts under an unknown name must not be read as one shot a row.

    Single shots repeat, unless the chain is long; and their index or time does not go up and down.
    """
    known = [position for position, name in enumerate(names) if name in wanted]
    if len({tuple(row[position] for position in known) for row in rows}) < len(rows):
        return
    for position, name in enumerate(names):
        column = [row[position].strip(_WRAPPING) for row in rows if position < len(row)]
        if name in wanted or not all(re.fullmatch(r"\d{1,15}([.,]0*)?", cell) for cell in column):
            continue
        values = [float(cell.replace(",", ".")) for cell in column]
        if values != sorted(values):
            raise _renaming(name, "count", line)


def _renaming(name: str, meant: str, line: int) -> InputError:
    return InputError(
        f"line {line}: there is no column '{meant}', but there is {shown(name)}. Rename it if that "
        "is what it holds, and remove it if not."
    )
