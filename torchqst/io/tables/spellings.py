"""The ways to spell a basis or an outcome, brought to letters and digits."""

import re
from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.options import Options
from torchqst.io.source import option, shown
from torchqst.io.text import cells, words
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.io.text.table import Column, Place

_BRACKETED = re.compile(r"\|(.*)[>⟩〉]|\((.*)\)|\[(.*)\]|b'(.*)'?", re.DOTALL)
_SYMBOLS = str.maketrans({",": " ", ";": " ", "'": "", '"': "", "−": "-", "↑": "0", "↓": "1"})
_SIGN = re.compile(r"([+-]?)1(?:\.0*(?:[eE][+-]?0+)?)?(?![\d.])|([+-])|(\S)")
# A site that was found outside the qubit's two levels, or not at all.
_LEAKED = "LlEe?x"
_POLARISATIONS = {"D": "X0", "A": "X1", "R": "Y0", "L": "Y1", "H": "Z0", "V": "Z1"}
_POLARISATIONS |= {"P": "X0", "+": "X0", "M": "X1", "-": "X1"}
_LONGEST_NUMBER = 4000


@dataclass(frozen=True)
class Respelt:
    #: Digits, one a site; or else Qiskit's keys, or numbers.
    outcomes: Column
    #: The bases, where the outcomes were projectors.
    bases: Column | None = None
    note: str | None = None


def respell_bases(column: Column, place: Place) -> Column:
    """One letter a site, also for ('X', 'Z') and for X0 Z3."""
    if not re.search(r"[^XYZI ]", "".join(column.values)):
        return column
    if not words.mostly(words.letters_by_site, column.values):
        return column.map(words.basis_letters)
    found = {cell: words.letters_by_site(cell) for cell in column.values}
    n = 1 + max(int(site) for letters in found.values() for _, site in letters)
    cells.check_size(len(found), cells.check_width(n, place(0)))
    for index, (cell, letters) in enumerate(found.items()):
        sites = [int(site) for _, site in letters]
        if sites != sorted(set(sites)) or not (sites or cell == "I"):
            raise InputError(
                f"{column.places(place)(index)}: basis {shown(cell)} must list each of its sites "
                "once, in ascending order, as X0 Z3 does."
            )

    def spread(cell: str) -> str:
        letters = ["I"] * n
        for letter, site in found[cell]:
            letters[int(site)] = letter
        return "".join(letters)

    return column.map(spread)


def _bare(cell: str) -> str:
    """Without brackets, and with spaces between the sites."""
    if found := _BRACKETED.fullmatch(cell):
        cell = next(group for group in found.groups() if group is not None)
    elif words.is_number(cell) and "e" in cell.lower():
        return cell
    cell = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell)
    cell = re.sub(r"(?i)\bfalse\b", "0", re.sub(r"(?i)\btrue\b", "1", cell))
    return cell.translate(_SYMBOLS).strip()


def is_signed(column: Column) -> bool:
    """Whether the outcomes are eigenvalues: some have a sign, and none has a 0."""
    text = "\n".join(column.values)
    if not re.search(r"[+−-]", text):
        return False
    text = re.sub(r"1\.0*([eE][+-]?0+)?", "1", text)
    return (
        "0" not in text and not re.search(r"\d[eE][+-]\d", text) and bool(re.search("[+−-]", text))
    )


def names_bases(column: Column) -> bool:
    """Whether the outcomes are projectors, which say their bases themselves."""
    return words.mostly(words.is_projector, column.values)


def respell_outcomes(column: Column, place: Place, options: Options, signed: bool) -> Respelt:
    """`signed` says that other rows of the same column have shown it to hold eigenvalues."""
    if not signed and not re.search(r"[^\d ]", "".join(column.values)):
        return Respelt(column)
    column = column.map(_bare)
    if words.mostly(words.is_polarisation, column.values):
        return _polarisations(column, place, options)
    signed = signed or is_signed(column)
    if words.mostly(words.is_eigenstate, column.values):
        return _eigenstates(column, place, signed)
    if options.leaked:
        column = column.map(lambda cell: _mark_leaks(cell, signed))
    if not signed:
        return Respelt(column)
    for index, cell in enumerate(column.values):
        odd = [other for *_, other in _SIGN.findall(cell) if other]
        if odd and not (options.leaked and set(odd) == {"2"}):
            raise InputError(
                f"{column.places(place)(index)}: outcome {shown(cell)} contains {odd[0]!r}, but "
                "the others are eigenvalues, + and - or +1 and -1." + _leak_advice(odd[0])
            )
    return Respelt(column.map(_bits), note="eigenvalue +1 as outcome 0")


def _bits(cell: str) -> str:
    return "".join(other or "01"["-" in (one + sign)] for one, sign, other in _SIGN.findall(cell))


def _mark_leaks(cell: str, signed: bool) -> str:
    plain = re.fullmatch(rf"[\d {_LEAKED}{'+-' if signed else ''}]*", cell)
    return re.sub(f"[{_LEAKED}]", "2", cell) if plain and cell[:2] != "0x" else cell


def _leak_advice(symbol: str) -> str:
    if symbol not in _LEAKED + "2":
        return ""
    return f" If it marks a leaked or lost qubit, drop such shots with {option('leaked', 'drop')}."


def _polarisations(column: Column, place: Place, options: Options) -> Respelt:
    states, plus = dict(_POLARISATIONS), options.circular or "R"
    if plus == "L":
        states["R"], states["L"] = states["L"], states["R"]
    column = column.map(lambda cell: re.sub("[ _]", "", cell))
    for index, cell in enumerate(column.values):
        if not cell or not set(cell) <= set(states):
            raise InputError(
                f"{column.places(place)(index)}: {shown(cell)} is not one of the polarisations H, "
                "V, D, A, R and L for each site."
            )
    bases, outcomes = (
        column.map(lambda cell, part=part: "".join(states[letter][part] for letter in cell))  # type: ignore[misc]
        for part in (0, 1)
    )
    return Respelt(outcomes, bases, f"H = |0⟩, D = (H+V)/√2, {plus} = (H+iV)/√2")


def _eigenstates(column: Column, place: Place, signed: bool) -> Respelt:
    for index, cell in enumerate(column.values):
        if not words.is_eigenstate(cell) or (not signed and re.search("[+-]", cell)):
            raise InputError(
                f"{column.places(place)(index)}: {shown(cell)} is not a basis and a result for "
                "each site, with either the eigenvalues ±1 or the bits 0 and 1 throughout."
            )
    results = column.map(lambda cell: re.sub("[XYZxyz]", " ", cell))
    bases = column.map(lambda cell: re.sub("[^XYZ]", "", cell.upper()))
    if signed:
        return Respelt(results.map(_bits), bases, "a basis and an eigenvalue for each site")
    return Respelt(results, bases, "a basis and a bit for each site")


def sites_in(cell: str) -> int:
    """The length of a respelt outcome."""
    return len(cell.split()) if " " in cell else len(cell)


def parse_outcomes(
    column: Column, place: Place, width: int | None, options: Options, spreadsheet: bool
) -> tuple[np.ndarray, str | None]:
    """Respelt outcomes as (rows, width), and what to say about their spelling.

    Outside a `spreadsheet`, only an outcome of full width shows that others lost leading zeros.
    """
    keys, first, note = column.values, column.places(place), None
    if width is not None:
        cells.check_size(len(column), width)
    if (numbers := _whole_numbers(keys, first, width, options)) is not None:
        little = options.qiskit or options.endian == "little"
        note = f"outcomes as numbers, site 0 {'least' if little else 'most'} significant"
        if options.qiskit:
            return parse_keys(list(map(hex, numbers)), first, width, options.clbits)[
                column.codes
            ], note
        keys = [f"{number:0{width}b}"[:: -1 if little else 1] for number in numbers]
    elif width and options.clbits is None and (spreadsheet or max(map(len, keys)) >= width):
        keys = cells.restore_zeros(keys, width, first)
        note = "leading zeros restored" if min(map(len, column.values)) < width else None
    if options.qiskit:
        return parse_keys(keys, first, width, options.clbits)[column.codes], note
    if width is not None:
        _refuse_leaks(column, keys, first, width)
    return cells.parse_outcomes(keys, first, width)[column.codes], note


def _refuse_leaks(column: Column, keys: list[str], place: Place, width: int) -> None:
    if not re.search(f"[{_LEAKED}]", "".join(keys)):
        return
    for index, key in enumerate(keys):
        bits = key.replace(" ", "")
        odd = re.search(f"[{_LEAKED}]", bits)
        if odd and len(bits) == width and not bits.strip("01" + _LEAKED) and bits[:2] != "0x":
            raise InputError(
                f"{place(index)}: outcome {shown(key)} contains {odd[0]!r}, but Pauli outcomes are "
                f"0 or 1.{_leak_advice(odd[0])}"
            )


def _whole_numbers(
    keys: list[str], place: Place, width: int | None, options: Options
) -> list[int] | None:
    """The outcomes as numbers below 2^width, if they are such and not strings of bits."""
    pattern = re.compile(r"(0|[1-9][0-9]*)(?:\.0)?|0[xX][0-9a-fA-F]+|0b[01]+")
    numeric = (pattern.fullmatch(key) and len(key) <= _LONGEST_NUMBER for key in keys)
    odd = next((index for index, good in enumerate(numeric) if not good), None)
    if odd is not None or width is None:
        if options.endian and odd is not None:
            raise InputError(
                f"{place(odd)}: outcome {shown(keys[odd])} is no number, but data.endian is for "
                "outcomes such as 5 or 0x5. To reverse strings of bits, pass data.reverse=outcomes."
            )
        if options.endian:
            raise InputError("outcomes that are numbers need their bases, to give their width.")
        return None
    clear = next((index for index, key in enumerate(keys) if re.search("[2-9xXb]", key)), None)
    if clear is None and not options.endian:
        return None
    numbers = [int(key.removesuffix(".0"), 0) for key in keys]
    bits = limits.MAX_SITES if options.clbits else width
    large = next((index for index, number in enumerate(numbers) if number >> bits), None)
    if large is not None and options.endian:
        raise InputError(f"{place(large)}: outcome {shown(keys[large])} is above 2^{width} - 1.")
    if large is not None:
        return None
    if not options.endian and not options.qiskit:
        assert clear is not None
        raise InputError(
            f"{place(clear)}: outcome {shown(keys[clear])} is a number, and the file does not say "
            f"which end is site 0. If it is the most significant bit, as in Cirq, pass "
            f"{option('endian', 'big')}; if the least, pass data.endian=little, or for Qiskit's "
            "keys data.format=qiskit."
        )
    return numbers
