"""Which columns hold the setting and the outcome.

The user's word comes first, then a name that leaves no doubt, then what the cells look like.
"""

import re
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from torchqst.errors import InputError, listed
from torchqst.io.schema import AMOUNTS, PLATES, Schema
from torchqst.io.source import shown
from torchqst.io.symbols import words
from torchqst.io.table import Table, is_unnamed

_ONE_QUBIT = re.compile(r"(qubit|site|ion|wire|q)_?\d+")
_PULSES = re.compile(r"rot|pulse|gate|unitar")


@dataclass
class Guess:
    table: Table
    said: Schema
    schema: Schema

    def is_open(self, *roles: str) -> bool:
        return self.schema.columns.keys().isdisjoint(roles)

    def free(self, looks: Callable[[str], object] | None = None) -> list[str]:
        """The columns without a role, whose cells look so."""
        others = (item for item in self.schema.others(self.table).items() if item[0] != "file")
        return [name for name, c in others if looks is None or words.mostly(looks, c.values)]

    def named(self, role: str, looks: Callable[[str], object] | None = None) -> list[str]:
        """Those whose names settle the role, or else those whose names suggest it."""
        names = [name for name in self.free(looks) if words.suggests(name, role)]
        return [name for name in names if words.role_of(name) == role] or names

    def choose(self, role: str, names: list[str]) -> None:
        if len(names) > 1 and self.is_open(role):
            raise self.ask(f"{listed(list(map(shown, names)))} may each be the {role}", role, names)
        self.take(role, names)

    def take(self, role: str, names: list[str]) -> None:
        if names and self.is_open(role):
            self.schema = self.schema.with_role(role, _in_order(names))

    def ask(self, finding: str, role: str, names: list[str], rest: str = "") -> InputError:
        name = list(self.table.columns).index(names[0]) if is_unnamed(names[0]) else names[0]
        key = self.said.advice(role, name)
        return self.table.error(f"{finding}. Say which column holds it, as in {key}{rest}.")

    def width(self) -> int | None:
        """The number of sites, as most rows' settings or projectors show it."""
        schema, rows = self.schema, range(min(len(self.table), 9))
        if schema.of(*PLATES):
            return max(len(schema.of(plate)) for plate in PLATES)
        names = schema.of("basis") or schema.of("outcome")
        cells = [" ".join(self.table.columns[name][row] for name in names) for row in rows]
        if not schema.of("basis") and not words.are_projectors(cells):
            return None
        spelt = map(schema.letters.basis, cells) if schema.letters.axes else cells
        return statistics.mode(map(words.width, spelt))


def with_keys(table: Table, said: Schema) -> Schema:
    guess = Guess(table, said, said)
    for role in ("basis", "outcome", "prepare"):
        guess.choose(role, [name for name in guess.free() if words.role_of(name) == role])
    if guess.is_open("basis", *PLATES):
        _settings(guess)
    if guess.is_open("outcome") and not said.of("expectation"):
        _outcome(guess)
    if guess.is_open("sites") and (n := guess.width()) and not guess.schema.of(*PLATES):
        _sites(guess, n)
    return guess.schema


def _settings(guess: Guess) -> None:
    letters, columns = guess.said.letters, guess.table.columns
    names = guess.free(words.is_basis)
    if letters.axes:
        respelt = guess.free(lambda cell: words.is_basis(letters.basis(cell)))
        told = [n for n in respelt if words.suggests(n, "basis") or _PULSES.search(n.lower())]
        names = told or names or respelt
    single = [name for name in names if words.mostly(lambda c: len(c) == 1, columns[name].values)]
    family = _largest_family(names)
    if len(single) == len(names) > 1 or (family and letters.axes):
        guess.take("basis", family or single)
    elif names:
        names = [name for name in names if name not in single] or names
        guess.choose("basis", [name for name in names if words.suggests(name, "basis")] or names)
    else:
        for plate in PLATES:
            guess.take(plate, [n for n in guess.free(words.is_number) if words.suggests(n, plate)])
    pulses = [name for name in guess.free() + names if _PULSES.search(name.lower())]
    pulses = [name for name in pulses if name in guess.schema.of("basis") or not names]
    if pulses and not letters.axes and not words.mostly(words.is_number, columns[pulses[0]].values):
        raise guess.table.error(
            f"the column {shown(pulses[0])} seems to name pulses, and not what they measure. Say "
            "which axis each letter measures. If Y is Ry(π/2) and X is Rx(π/2) before a Z "
            f"measurement, pass {letters.advice({'I': 'Z', 'Y': '-X', 'X': 'Y'})}; if the letters "
            f"are the bases, pass {letters.advice({'X': 'X', 'Y': 'Y', 'Z': 'Z'})}."
        )


def _outcome(guess: Guess) -> None:
    n, columns, spelt = guess.width(), guess.table.columns, guess.said.letters.outcome
    roles = (*AMOUNTS, "shots", "error", "exposure", "background")
    free = [
        name
        for name in guess.free()
        if words.suggests(name, "outcome")
        or not (words.is_aside(name) or any(words.suggests(name, role) for role in roles))
    ]
    values = {name: list(map(spelt, columns[name].values[:200])) for name in free}
    whole = [name for name in free if words.mostly(words.is_projector, values[name])]
    if n is None and not whole:
        whole = [name for name in free if words.are_projectors(values[name])]
    if n is not None and not whole:
        whole = [name for name in free if _are_bits(values[name], n)]
    named = [name for name in free if words.suggests(name, "outcome")]
    named = [
        name for name in named if name in whole or words.mostly(words.is_outcome, values[name])
    ]
    sites = [
        name for name in free if words.mostly(_is_bit if n else words.is_one_site, values[name])
    ]
    letters = [name for name in sites if name in whole] if n is None else []
    family = _largest_family([name for name in sites if not is_unnamed(name)])
    for names in (family, letters, sites if n and not whole else []):
        if len(names) > 1 and n in (None, len(names)) and (names is letters or not named):
            return guess.take("outcome", names)
    guess.choose("outcome", [name for name in named if name in whole] or named or whole)
    # A column of words may be outcomes in the lab's own letters, which the reading then asks about.
    guess.choose("outcome", [] if not n else guess.named("outcome", str.isalpha))
    basis, outcome = guess.schema.of("basis"), guess.schema.of("outcome")
    # Two columns of letters may be a preparation and a measurement, and no two sites.
    if len(outcome) == 1 and max(map(len, columns[outcome[0]].values)) < len(basis):
        raise guess.ask(f"{listed(list(map(shown, basis)))} may each be the basis", "basis", basis)
    return None


def _is_bit(cell: str) -> bool:
    return words.is_one_site(cell) and not re.search("[3-9]", cell)


def _are_bits(cells: list[str], n: int) -> bool:
    """Whether they could be outcomes of n qubits, perhaps without leading zeros, and no flags."""

    def fits(cell: str) -> bool:
        symbols = re.findall(r"[+−-]?1|[0+−↑↓-]", cell)
        return words.is_outcome(cell) and not re.search(r"[2-9.]", cell) and len(symbols) <= n

    return words.mostly(fits, cells) and max(map(len, cells)) >= min(n, 2)


def _sites(guess: Guess, n: int) -> None:
    family = _largest_family(guess.free(str.isdecimal))
    if len(family) == n and _ONE_QUBIT.fullmatch(words.plain(family[0])):
        guess.take("sites", family)
    lists = {name: guess.table.columns[name].values for name in guess.named("sites")}
    lists = {name: cells for name, cells in lists.items() if len(cells) > 1}
    guess.choose("sites", [k for k, v in lists.items() if n == 1 or not all(map(str.isdecimal, v))])


def _largest_family(names: list[str]) -> list[str]:
    """The most names that differ only in a number, if there are two."""
    families = defaultdict(list)
    for name in names:
        if found := words.numbered(name):
            families[found[0]].append(name)
    largest = sorted(families.values(), key=len)[-2:]
    tied = len(largest) == 2 and len(largest[0]) == len(largest[1])
    return largest[-1] if largest and len(largest[-1]) > 1 and not tied else []


def _in_order(names: list[str]) -> list[str]:
    """By their numbers if they have any, so that q2,q1,q0 and q1,q10,q2 are read rightly."""
    if _largest_family(names) != names:
        return names
    return sorted(names, key=lambda name: words.numbered(name) or ("", 0))
