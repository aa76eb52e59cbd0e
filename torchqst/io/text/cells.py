"""Columns of text (outcomes, bases, counts) to arrays and back, many cells at a time.

A cell is looked at alone only where the fast path does not apply, which is mostly to say what is
wrong with it. `place(row)` says where a cell stands, such as "line 14".
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.source import option, shown
from torchqst.io.text.table import Place as Place

_CHUNK = 2**14
_DIGITS = b"0123456789"
_LARGEST_OUTCOME = 2**16 - 1
_SPREADSHEET_DIGITS = 15
_AS_TEXT = "Export it again from the source, with that column formatted as text."
_RAW = "Give the raw counts, and any readout calibration as readout.path."
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def _chunks(cells: Sequence[str]) -> Iterator[tuple[int, Sequence[str]]]:
    return ((start, cells[start : start + _CHUNK]) for start in range(0, len(cells), _CHUNK))


def _joined(cells: Sequence[str]) -> bytes:
    return "\n".join([*cells, ""]).encode("ascii", "replace")


def _grid(joined: bytes, rows: int, width: int) -> np.ndarray | None:
    """The characters (rows, width), if every line has that width."""
    if len(joined) != rows * (width + 1) or joined.count(b"\n") != rows:
        return None
    grid = np.frombuffer(joined, np.uint8).reshape(rows, width + 1)
    return grid[:, :-1] if (grid[:, -1] == ord("\n")).all() else None


def check_width(width: int, where: str) -> int:
    if not 0 < width <= limits.MAX_SITES:
        raise InputError(f"{where}: {width:,} sites, but 1 to {limits.MAX_SITES:,} are supported.")
    return width


def check_size(rows: int, width: int) -> None:
    """A few characters may stand for a whole row of a long chain."""
    if rows * width > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{rows:,} rows of {width:,} sites are above the limit of {limits.MAX_FILE_BYTES:,} "
            "outcomes."
        )


def parse_bases(cells: Sequence[str], place: Place, *, unmeasured: bool = False) -> np.ndarray:
    """Pauli bases such as "XZY" or "x z y" as (rows, n), with X, Y, Z = 0, 1, 2.

    With `unmeasured`, I is 3.
    """
    first, allowed = "".join(cells[0].split()), "XYZI" if unmeasured else "XYZ"
    width = check_width(len(first), place(0)) if first else 1
    parts = []
    for start, chunk in _chunks(cells):
        letters = _joined(chunk).upper().translate(None, b" \t")
        stray = letters.translate(None, f"{allowed}\n".encode())
        grid = None if stray else _grid(letters.replace(b"I", b"["), len(chunk), width)
        if grid is None:
            row, fault = next(
                (row, fault)
                for row, cell in enumerate(chunk, start)
                if (fault := _basis_fault(cell, width, allowed, place))
            )
            raise InputError(f"{place(row)}: {fault}")
        parts.append(grid - ord("X"))
    return np.concatenate(parts)


def _basis_fault(cell: str, width: int, allowed: str, place: Place) -> str | None:
    letters = cell.replace(" ", "").replace("\t", "")
    if not letters:
        return "the basis is empty. Every row needs one letter X, Y or Z a site."
    if letters.isdigit():
        return (
            f"basis {shown(cell)} is a number, and tools disagree on which number means which "
            "basis. Write the letters X, Y and Z."
        )
    if odd := re.search(f"[^{allowed}{allowed.lower()}]", letters):
        return (
            f"basis {shown(cell)} contains {odd[0]!r}, but a basis is one letter X, Y or Z a site."
        )
    if len(letters) == width:
        return None
    return f"basis {shown(cell)} has {len(letters)} letters, but that of {place(0)} has {width}."


def parse_outcomes(
    cells: Sequence[str],
    place: Place,
    width: int | None = None,
    *,
    noun: str = "outcome",
    like: str = "the basis",
) -> np.ndarray:
    """Outcomes as (rows, width). A cell is one digit a site, or numbers with spaces between.

    `like` names what gave the width; without one, the first cell does.
    """
    inferred = width is None
    if width is None:
        like = f"that of {place(0)}"
        width = check_width(len(_outcome(cells[0], place, 0, noun)), place(0))
    parts = []
    for start, chunk in _chunks(cells):
        part = _single_digits(chunk, width)
        if part is None:
            part = _numbers(chunk, width)
        if part is None:
            rows = []
            for row, cell in enumerate(chunk, start):
                rows.append(_outcome(cell, place, row, noun))
                if len(rows[-1]) != width:
                    dropped = inferred and cell.isdigit() and cells[0].isdigit()
                    raise InputError(
                        f"{place(row)}: {noun} {shown(cell)} has {len(rows[-1])} sites, but {like} "
                        f"has {width}."
                        + (f" Did a spreadsheet drop leading zeros? {_AS_TEXT}" if dropped else "")
                    )
            part = np.array(rows, np.uint16)
        parts.append(part)
    return np.concatenate(parts)


def _single_digits(cells: Sequence[str], width: int) -> np.ndarray | None:
    joined = _joined(cells)
    if joined.translate(None, _DIGITS + b" \t\n"):
        return None
    packed = joined.translate(None, b" \t")
    if len(packed) < len(joined):
        is_digit = np.frombuffer(joined, np.uint8) >= ord("0")
        if (is_digit[1:] & is_digit[:-1]).any():
            return None
    grid = _grid(packed, len(cells), width)
    return None if grid is None else grid - ord("0")


def _numbers(cells: Sequence[str], width: int) -> np.ndarray | None:
    """Numbers of several digits, or floats as numpy.savetxt writes them."""
    joined = _joined(cells)
    if width == 1 or not all(map(str.strip, cells)) or re.search(rb"\s0\d", b" " + joined):
        return None
    with suppress(ValueError):
        values = np.loadtxt(cells, comments=None, ndmin=2)
        whole = (values >= 0) & (values <= _LARGEST_OUTCOME) & (values == np.floor(values))
        if values.shape == (len(cells), width) and whole.all():
            return values.astype(np.uint16)
    return None


def _outcome(cell: str, place: Place, row: int, noun: str) -> list[int]:
    try:
        return _sites(cell)
    except InputError as error:
        raise InputError(f"{place(row)}: {noun} {shown(cell)} {error}") from None


def _sites(cell: str) -> list[int]:
    tokens = cell.split()
    if not tokens:
        raise InputError("is empty.")
    if len(tokens) == 1 and cell.isascii() and tokens[0].isdigit():
        return [byte - ord("0") for byte in tokens[0].encode()]
    if len(tokens) == 1 and re.fullmatch(r"[1-9]([.,]\d+)?[eE]\+?0*[1-9]\d*", tokens[0]):
        raise InputError(
            "is in scientific notation: a spreadsheet took it for a number and lost "
            f"digits. {_AS_TEXT}"
        )
    if cell.lower().startswith("0x") or (len(tokens) > 1 and re.search(r"(^|\s)0\d", cell)):
        raise InputError(
            "is neither one digit a site nor one number a site. If it is a Qiskit key, "
            f"with clbit 0 rightmost, pass {option('format', 'qiskit')}."
        )
    for token in tokens:
        value = float(token) if _NUMBER.fullmatch(token) else 0.5
        if value == -1:
            raise InputError(
                "contains -1, but there are outcomes 0 too. Write either the eigenvalues +1 and -1 "
                "throughout, or 0 for +1 and 1 for -1."
            )
        if not (0 <= value <= (_LARGEST_OUTCOME if len(tokens) > 1 else 9) and value.is_integer()):
            raise InputError("must be digits, one a site, or whole numbers with spaces.")
    return [int(float(token)) for token in tokens]


def restore_zeros(cells: list[str], width: int, place: Place) -> list[str]:
    """Put back the leading zeros of outcomes that a spreadsheet took for numbers.

    A spreadsheet drops them from every row. Where some row kept its zeros, a short one is damage,
    and is left for `parse_outcomes` to refuse.
    """
    if min(map(len, cells)) == max(map(len, cells)) == width and "." not in "".join(cells):
        return cells
    plain = [cell.removesuffix(".0") for cell in cells]
    if any(cell[:1] == "0" and len(cell) > 1 for cell in plain):
        return cells
    long = [row for row, cell in enumerate(plain) if len(cell) > _SPREADSHEET_DIGITS]
    if long and not any(plain[row][_SPREADSHEET_DIGITS:].strip("0") for row in long):
        raise InputError(
            f"{place(long[0])}: outcome {shown(cells[long[0]])}, like all others, has only zeros "
            f"after its 15th digit: a spreadsheet rounded it and lost digits. {_AS_TEXT}"
        )
    return [cell.zfill(width) if cell.isdigit() else cell for cell in plain]


def parse_counts(cells: Sequence[str], place: Place, *, decimal_point: bool = True) -> np.ndarray:
    """Counts (rows,). Without `decimal_point`, the file does not say what . and , mean."""
    values = {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = _count(cell, decimal_point)
        except InputError as error:
            raise InputError(f"{place(cells.index(cell))}: count {shown(cell)} {error}") from None
    return np.fromiter(map(values.__getitem__, cells), np.int64, len(cells))


def _count(cell: str, decimal_point: bool) -> int:
    if not cell:
        raise InputError("is empty. Write 0 for an outcome that was never seen.")
    if not decimal_point and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
        raise InputError("may have decimals or a thousands separator. Write it with digits only.")
    grouped = re.fullmatch(r"[1-9]\d{0,2}([ ,.'’])\d{3}(\1\d{3})*((?!\1)[.,]0{1,2})?", cell)
    if grouped and (grouped[1] != "." or grouped[2] or grouped[3]):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        raise InputError("is not a number.")
    value = float(cell)
    if value < 0:
        raise InputError(f"is negative, as after mitigation or with background subtracted. {_RAW}")
    if value >= 2**53:
        raise InputError("is too large; the limit is 2^53.")
    if not value.is_integer():
        raise InputError(
            "is not a whole number. Counts are numbers of shots, not frequencies or rates; these "
            f"may be mitigated quasi-counts, whose noise is not known. {_RAW}"
        )
    return int(value)


def strings(codes: np.ndarray, first: str = "0") -> list[str]:
    """One string a row, in which code 0 is the character `first`."""
    characters = np.ascontiguousarray(codes.astype(np.uint8) + ord(first))
    return [row.decode() for row in characters.view(f"S{codes.shape[1]}")[:, 0].tolist()]


def basis_strings(choices: np.ndarray) -> list[str]:
    """The inverse of `parse_bases`."""
    return [basis.replace("[", "I") for basis in strings(choices, "X")]


def outcome_strings(outcomes: np.ndarray, base: int) -> list[str]:
    """The inverse of `parse_outcomes`."""
    if base <= 10:
        return strings(outcomes)
    return [" ".join(map(str, row)) for row in outcomes.tolist()]
