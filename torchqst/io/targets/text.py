"""Vectors, matrices and stabilizers as text, as NumPy, MATLAB, Julia or a person writes them."""

import re

import numpy as np

from torchqst.errors import InputError, shown
from torchqst.io.source import is_comment
from torchqst.states.stabilizers import is_pauli_string

# A matrix of 10 qubits or a vector of 20, with all digits.
_MOST_CHARACTERS = 64_000_000
_MOST_NUMBERS = 2**21
_MOST_TITLE_LINES = 10

_REAL = r"(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?"
_UNIT = r"\*? ?(?:im|i|j)\b"
# In "0.5 - 0.1i" and NumPy's "0.5  -0.1j", spaces do not part two numbers.
_SPACED = re.compile(rf"(?<=[\d.]) *+([+-]) *+({_REAL}){_UNIT}")
_IMAGINARY = re.compile(rf"(?<=[\d.]){_UNIT}")
_LONE_UNIT = re.compile(r"(?<![\w.])i\b")
_IMAGINARY_FIRST = re.compile(
    r"(?i)\W{0,9}im(ag|aginary)?(?![a-z]).{0,40}(?<![a-z])re(al)?(?![a-z])"
)


def content_lines(text: str) -> list[tuple[int, str]]:
    """The lines with their numbers, without empty ones, comments and titles."""
    if len(text) > _MOST_CHARACTERS or text.count("\n") > _MOST_NUMBERS:
        raise InputError(
            f"the text is above the limit of {_MOST_CHARACTERS:,} characters or "
            f"{_MOST_NUMBERS:,} lines. Save the state with numpy.save."
        )
    kept: list[tuple[int, str]] = []
    titles = 0
    for number, line in enumerate(text.split("\n"), 1):
        if not kept and _IMAGINARY_FIRST.match(line):
            raise InputError(f"line {number}: put the column of real parts first.")
        data, mark, rest = line.partition("#")
        line = re.sub("[\"']", "", data if mark and is_comment(mark + rest) else line)
        if not line.strip(" \t,;"):
            continue
        if kept or titles == _MOST_TITLE_LINES or not _is_title(line):
            kept.append((number, line.strip()))
        else:
            titles += 1
    if not kept:
        raise InputError("it holds no numbers, stabilizers or OpenQASM.")
    return kept


def _is_title(line: str) -> bool:
    plain = re.sub(r"(?i)\b(nan|inf|array|tensor)\b|(?<=[\d.]) ?im\b|[ixyz]", "", line)
    return bool(re.search(r"[^\W\d_]{2}", plain))


def stabilizers(lines: list[tuple[int, str]]) -> list[str] | None:
    """The Pauli strings, one a line or in a list; None if the text does not start with one."""
    items = (item.strip() for _, line in lines for item in re.split(r"[,;\[\]]", line))
    first = next(filter(None, items), "")
    # Spaces part the letters of one string, as in "X Z I", or whole strings, as in "XZ ZX".
    is_list = re.fullmatch(r"(?i)([+-]?[IXYZ_]{2,}(\s+|$))+", first)
    if not (is_list or is_pauli_string(first)) or first.lstrip("+-") == "i":
        return None
    rest = list(filter(None, items))
    return first.split() if is_list and not rest else [first, *rest]


def table(lines: list[tuple[int, str]]) -> np.ndarray:
    """The numbers (rows, columns). Inside square brackets a row may take several lines."""
    whole = "\n".join(line for _, line in lines).lower().replace("−", "-")
    bracketed = "[" in whole
    if bracketed and whole.count("[") != whole.count("]"):
        raise InputError("a square bracket is not closed. The file may be cut short.")
    if "..." in whole:
        raise InputError("NumPy left entries out ('...'). Save the array with numpy.savetxt.")
    if not bracketed and "." not in whole and re.search(r"[;\t]|,\d\d", whole):
        whole = re.sub(r"(?<=\d),(?=\d)", ".", whole)
    whole = re.sub(r"\b(array|tensor)\(|dtype=[\w.]+", "", whole)
    if bare := re.search(rf"\( *{_REAL} *\)", whole):
        number, _ = lines[whole.count("\n", 0, bare.start())]
        raise InputError(
            f"line {number}: {shown(bare[0])} may stand for a negative number. Write it with its "
            "sign, and without brackets."
        )
    whole = _IMAGINARY.sub("j", _LONE_UNIT.sub("1j", _SPACED.sub(r"\1\2j", whole)))
    by_line = not bracketed or ("," not in whole and whole.count("[") == 1)
    rows: list[list[complex]] = [[]]
    count = 0
    for (number, _), line in zip(lines, whole.split("\n"), strict=True):
        for found in re.finditer(r"[\];]|[^\s,;()\[\]]+", line):
            word = found[0]
            if word == "]" or (word == ";" and bracketed):
                rows.append([])
            elif word != ";":
                rows[-1].append(_number(word, number))
                if (count := count + 1) > _MOST_NUMBERS:
                    raise InputError(f"there are more than the limit of {_MOST_NUMBERS:,} numbers.")
        if by_line:
            rows.append([])
    rows = [row for row in rows if row]
    if bracketed and whole.count("[") == 1 and ";" not in whole and len(rows) ** 2 != count:
        rows = [[value for row in rows for value in row]]
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {index + 1} has {len(row)} numbers, but the first has {len(rows[0])}."
            )
    return np.array(rows, complex, ndmin=2)


def _number(word: str, line: int) -> complex:
    try:
        if "_" not in word:
            return complex(word)
    except ValueError:
        pass
    raise InputError(
        f"line {line}: expected a number such as 0.5 or 0.5-0.1j, found {shown(word)}."
    )
