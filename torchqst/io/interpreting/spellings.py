"""The ways to spell a basis or an outcome, brought to letters and digits."""

import re
from typing import NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError, shown
from torchqst.io.schema import Schema
from torchqst.io.source import option
from torchqst.io.symbols import cells, words
from torchqst.io.symbols.letters import Letters, polarisations
from torchqst.io.symbols.qiskit_keys import parse_keys
from torchqst.io.table import Column, Place

_BRACKETED = re.compile(r"\|(.*)[>⟩〉]|\((.*)\)|\[(.*)\]|b'(.*)'?", re.DOTALL)
_SYMBOLS = str.maketrans({",": " ", ";": " ", "'": "", '"': "", "−": "-", "↑": "0", "↓": "1"})
_SIGN = re.compile(r"([+-]?)1(?:\.0*(?:[eE][+-]?0+)?)?(?![\d.])|([+-])|(\S)")
# A site that was found outside the qubit's two levels, or not at all.
_LEAKED = "LlEe?x"
_LEAK_ADVICE = f" If a qubit has leaked or is lost, drop such shots: {option('leaked', 'drop')}."
_LONGEST_NUMBER = 4000


class Respelt(NamedTuple):
    #: Digits, one a site; or else Qiskit's keys, or numbers.
    outcomes: Column
    #: The bases, where the outcomes were projectors.
    bases: Column | None = None
    note: str | None = None


def refuse(column: Column, place: Place, is_bad: np.ndarray, noun: str, fault: str) -> None:
    """Stop at the first row of a mask."""
    for row in np.flatnonzero(is_bad)[:1].tolist():
        raise InputError(f"{place(row)}: {noun} {shown(column[row])} {fault}")


def respell_bases(column: Column, place: Place, letters: Letters) -> Column:
    """One letter a site, also for ('X', 'Z'), for X0 Z3 and for the lab's own letters."""
    is_plain = not re.search(r"[^XYZI ]", "".join(column.values))
    if not re.search(r"\d", "".join(letters.axes)) and words.mostly(
        words.letters_by_site, column.values
    ):
        column = _spread(column, place)
    if letters.axes:
        return column.map(letters.basis)
    return column if is_plain else column.map(words.basis_letters)


def _spread(column: Column, place: Place) -> Column:
    found = {cell: [(int(j), p) for p, j in words.letters_by_site(cell)] for cell in column.values}
    n = 1 + max(site for letters in found.values() for site, _ in letters)
    cells.check_size(len(found), cells.check_width(n, place(0)))
    is_bad = column.where(
        lambda c: found[c] != sorted(dict(found[c]).items()) or not (found[c] or c == "I")
    )
    rule = "must list each of its sites once, in ascending order, as X0 Z3 does."
    refuse(column, place, is_bad, "basis", rule)
    return column.map(
        lambda cell: "".join((dict.fromkeys(range(n), "I") | dict(found[cell])).values())
    )


def _bare(cell: str) -> str:
    """Without brackets, and with spaces between the sites."""
    if found := _BRACKETED.fullmatch(cell):
        cell = next(group for group in found.groups() if group is not None)
    elif words.is_number(cell) and "e" in cell.lower():
        return cell
    if cell.isdigit():
        return cell
    cell = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell)
    cell = re.sub(r"(?i)\bfalse\b", "0", re.sub(r"(?i)\btrue\b", "1", cell))
    return cell.translate(_SYMBOLS).strip()


def is_signed(column: Column) -> bool:
    """Whether the outcomes are eigenvalues: some have a sign, and none has a 0."""
    if not re.search(r"[+−-]", text := "\n".join(column.values)):
        return False
    text = re.sub(r"1\.0*([eE][+-]?0+)?", "1", text)
    return not re.search(r"0|\d[eE][+-]\d", text) and bool(re.search("[+−-]", text))


def respell_outcomes(column: Column, place: Place, schema: Schema, signed: bool) -> Respelt:
    """`signed` says that rows which `where` has dropped have shown it to hold eigenvalues."""
    letters = schema.letters
    if not letters.only_digits:
        column, signed = column.map(letters.outcome), False
    names_axes = bool(letters.axes.keys() - {*"XYZI"}) and not schema.of("basis")
    if not (signed or names_axes) and "".join(column.values).replace(" ", "").isdecimal():
        return Respelt(column)
    if names_axes:
        return _projectors(column, place, schema)
    column = column.map(_bare)
    if words.mostly(lambda cell: words.is_polarisation(cell.upper()), column.values):
        return _projectors(column, place, schema)
    signed = signed or is_signed(column)
    if words.mostly(words.is_eigenstate, column.values):
        return _eigenstates(column, place, signed)
    if schema.leaked:
        plain = re.compile(rf"(?!0x)[\d {_LEAKED}{'+-' * signed}]*").fullmatch
        column = column.map(lambda cell: re.sub(f"[{_LEAKED}]", "2", cell) if plain(cell) else cell)
    if not signed:
        _ask_about_letters(column, place, letters)
        return Respelt(column)
    odd = column.map(lambda cell: "".join(other for *_, other in _SIGN.findall(cell)))
    rule = "is not like the others, which are eigenvalues: + and -, or +1 and -1."
    is_bad = odd.where(lambda rest: rest.strip("2" if schema.leaked else ""))
    refuse(
        column,
        place,
        is_bad,
        "outcome",
        rule + _LEAK_ADVICE * bool(set(_LEAKED + "2") & set("".join(odd.values))),
    )
    return Respelt(column.map(_bits), note="eigenvalue +1 as outcome 0")


def _ask_about_letters(column: Column, place: Place, letters: Letters) -> None:
    """No convention says which of g and r, or of dark and bright, is |0⟩."""
    if not words.mostly(lambda cell: not re.search(r"\d", cell), column.values):
        return
    found = sorted({word for cell in column.values[:99] for word in cell.split()})
    found = found if len(found) == 2 else sorted(set("".join(found)))
    ways = [letters.advice(dict(zip(found, order, strict=False))) for order in ("01", "10")]
    raise InputError(
        f"{place(0)}: the outcomes are letters, such as {shown(column[0])}, and the file does not "
        f"say which is |0⟩, the eigenvalue +1. If it is {shown(found[0])}, pass {ways[0]}; if "
        f"{shown(found[-1])}, pass {ways[1]}."
    )


def _bits(cell: str) -> str:
    return "".join(other or "01"["-" in (one + sign)] for one, sign, other in _SIGN.findall(cell))


def _projectors(column: Column, place: Place, schema: Schema) -> Respelt:
    own = {symbol: axis for symbol, axis in schema.letters.said.items() if symbol not in "XYZI"}
    axes = column.map(
        Letters(own).over(polarisations(schema.circular) | {"X": "I", "Y": "I", "Z": "I"}).basis
    )
    rule = "is not one of the polarisations H, V, D, A, R and L, or of data.letters, for each site."
    refuse(column, place, ~axes.where(re.compile("(?i)[XYZ]+").fullmatch), "outcome", rule)
    bits = axes.map(lambda cell: cell.translate(str.maketrans("XYZxyz", "000111")))
    note = f"H = |0⟩, D = (H+V)/√2, {schema.circular or 'R'} = (H+iV)/√2"
    return Respelt(bits, axes.map(str.upper), None if own else note)


def _eigenstates(column: Column, place: Place, signed: bool) -> Respelt:
    is_good = column.where(
        lambda c: words.is_eigenstate(c) and (signed or not re.search("[+-]", c))
    )
    rule = "is not a basis and a result for each site, with eigenvalues ±1 or with bits throughout."
    refuse(column, place, ~is_good, "outcome", rule)
    results = column.map(lambda cell: re.sub("[XYZxyz]", " ", cell))
    bases = column.map(lambda cell: re.sub("[^XYZ]", "", cell.upper()))
    note = f"a basis and {'an eigenvalue' if signed else 'a bit'} for each site"
    return Respelt(results.map(_bits) if signed else results, bases, note)


def parse_outcomes(
    column: Column, place: Place, width: int | None, schema: Schema, spreadsheet: bool
) -> tuple[np.ndarray, str | None]:
    """Respelt outcomes as (rows, width), and what to say about their spelling.

    Outside a `spreadsheet`, only an outcome of full width shows that others lost leading zeros.
    """
    keys, first, note = column.values, column.places(place), None
    cells.check_size(len(column), width or 1)
    if (numbers := _whole_numbers(keys, first, width, schema)) is not None:
        little = schema.qiskit or schema.endian == "little"
        note = f"outcomes as numbers, site 0 {'least' if little else 'most'} significant"
        bits = (f"{number:0{width}b}"[:: -1 if little else 1] for number in numbers)
        keys = list(map(hex, numbers) if schema.qiskit else bits)
    elif width and schema.clbits is None and (spreadsheet or max(map(len, keys)) >= width):
        keys = cells.restore_zeros(keys, width, first)
        note = "leading zeros restored" if min(map(len, column.values)) < width else None
    if schema.qiskit:
        return parse_keys(keys, first, width, schema.clbits)[column.codes], note
    if width and any(mark in "".join(keys) for mark in _LEAKED):
        leaked = re.compile(f"(?!0x)(?=.*[{_LEAKED}])([01{_LEAKED}] *){{{width}}}").fullmatch
        refuse(
            column, place, column.where(leaked), "outcome", f"is not 0 or 1 a site.{_LEAK_ADVICE}"
        )
    return cells.parse_outcomes(keys, first, width)[column.codes], note


def _whole_numbers(
    keys: list[str], place: Place, width: int | None, schema: Schema
) -> list[int] | None:
    """The outcomes as numbers below 2^width, if they are such and not strings of bits."""
    pattern = re.compile(r"(0|[1-9][0-9]*)(?:\.0)?|0[xX][0-9a-fA-F]+|0b[01]+")
    numeric = (pattern.fullmatch(key) and len(key) <= _LONGEST_NUMBER for key in keys)
    odd = next((index for index, good in enumerate(numeric) if not good), None)
    if schema.endian and (odd is not None or width is None):
        raise InputError(
            f"{place(odd or 0)}: data.endian is for outcomes such as 5 or 0x5 beside their bases, "
            f"not for {shown(keys[odd or 0])}. To reverse bits, pass data.reverse=outcomes."
        )
    if odd is not None or width is None:
        return None
    clear = next((index for index, key in enumerate(keys) if re.search("[2-9xXb]", key)), None)
    if not schema.endian and (clear is None or "2" in schema.letters.levels):
        return None
    numbers = [int(key.removesuffix(".0"), 0) for key in keys]
    bits = limits.MAX_SITES if schema.clbits else width
    for large in (index for index, number in enumerate(numbers) if number >> bits):
        if not schema.endian:
            return None
        raise InputError(f"{place(large)}: outcome {shown(keys[large])} is above 2^{width} - 1.")
    if clear is not None and not schema.endian and not schema.qiskit:
        raise InputError(
            f"{place(clear)}: outcome {shown(keys[clear])} is a number, and the file does not say "
            f"which end is site 0. If it is the most significant bit, as in Cirq, pass "
            f"{option('endian', 'big')}; if the least, pass data.endian=little, or for Qiskit's "
            "keys data.format=qiskit."
        )
    return numbers
