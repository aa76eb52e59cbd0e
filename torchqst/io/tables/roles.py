"""Which columns hold the basis, the outcome and the count.

The user's word comes first, then a name that leaves no doubt, then what the cells look like.
Where two readings remain, the message asks for `data.columns`.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.options import ROLES, Options
from torchqst.io.source import option, shown
from torchqst.io.tables.layout import Layout
from torchqst.io.tables.wide import lengthen
from torchqst.io.text import words
from torchqst.io.text.labels import find_column
from torchqst.io.text.table import Column, Table, is_unnamed

_AMOUNTS = ("count", "probability", "expectation")
_SAMPLED_ROWS = 20_000


def lay_out(table: Table, options: Options) -> Layout:
    """Find the role of each column."""
    table = lengthen(table, options)
    search = _Search(table, options)
    search.by_name()
    search.basis()
    search.outcome()
    search.amount()
    search.extras()
    found = {role: names for role, names in search.found.items() if names}
    roles = {role: search.cells(role) for role in found}
    said = [
        f"{role} from {listed(list(map(shown, names)), 3)}"
        for role, names in found.items()
        if len(names) > 1 or words.role_of(names[0]) != role
    ]
    percent = any(re.search("%|percent", name, re.I) for name in found.get("probability", []))
    used = frozenset(name for names in found.values() for name in names) | search.redundant
    return Layout(table.with_columns(table.columns, *said), roles, used, percent)


class _Search:
    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.columns = table, table.columns
        self.redundant: frozenset[str] = frozenset()
        self.found = {
            role: [self._given(name) for name in names] for role, names in options.columns.items()
        }
        for role, names in self.found.items():
            if len(names) > 1 and role not in ("basis", "outcome", "sites"):
                raise InputError(f"data.columns gives several columns for '{role}'. Give one.")

    def _given(self, name: str | int) -> str:
        names = list(self.columns)
        if isinstance(name, int) and str(name) not in names and 0 <= name < len(names):
            return names[name]
        return find_column(name, self.columns, "data.columns")

    def cells(self, role: str) -> Column:
        parts = [self.columns[name] for name in self.found[role]]
        return parts[0] if len(parts) == 1 else Column.join(parts)

    def free(self, looks: Callable[[str], object] | None = None) -> list[str]:
        """The columns without a role, whose cells look so."""
        taken = {name for names in self.found.values() for name in names}
        return [
            name
            for name, column in self.columns.items()
            if name not in taken and (looks is None or words.mostly(looks, column.values))
        ]

    def _choose(self, role: str, names: list[str]) -> None:
        if len(names) > 1:
            raise self._ask(
                f"{listed(list(map(shown, names)))} may each be the {role}", role, names[0]
            )
        if names:
            self.found[role] = names

    def _ask(self, finding: str, role: str, name: str, rest: str = "") -> InputError:
        example = list(self.columns).index(name) if is_unnamed(name) else name
        return self.table.error(
            f"{finding}. Say which column holds it, as in {option('columns', {role: example})}{rest}."
        )

    def _width(self) -> int | None:
        if not self.found.get("basis"):
            return None
        first = " ".join(self.columns[name][0] for name in self.found["basis"])
        return len(words.letters_by_site(first) or words.basis_letters(first))

    def by_name(self) -> None:
        for role in ROLES:
            stated = role in _AMOUNTS and any(self.found.get(other) for other in _AMOUNTS)
            names = [name for name in self.free() if words.role_of(name) == role]
            if stated or (role == "expectation" and self.found.get("outcome")):
                self.redundant |= {*names}
            elif role not in self.found:
                self._choose(role, names)

    def basis(self) -> None:
        if "basis" in self.found:
            return
        names = self.free(words.is_basis)
        single = [name for name in names if len(self.columns[name][0]) == 1]
        if len(single) == len(names) > 1:
            self.found["basis"] = _in_order(_largest_family(single) or single)
            return
        names = [name for name in names if name not in single] or names
        self._choose("basis", [name for name in names if words.suggests(name, "basis")] or names)

    def outcome(self) -> None:
        if "outcome" in self.found or self.found.get("expectation"):
            return self._check_joined_basis()
        n = self._width()
        amounts = {
            name
            for name in self.columns
            if any(words.suggests(name, role) for role in (*_AMOUNTS, "shots", "error"))
            and not words.suggests(name, "outcome")
        }
        whole = [name for name in self.free(words.is_projector) if name not in amounts]
        if n is not None and not whole:
            whole = [name for name in self.free(lambda c: _is_bits(c, n)) if name not in amounts]
            whole = [name for name in whole if _fills(self.columns[name], n)]
        named = [name for name in self.free(words.is_outcome) if words.suggests(name, "outcome")]
        sites = [name for name in self.free(words.is_one_site) if name not in amounts]
        if n is not None:
            sites = [name for name in sites if words.mostly(_is_bit, self.columns[name].values)]
        letters = [name for name in sites if name in whole] if n is None else []
        family = _largest_family([name for name in sites if not is_unnamed(name)])
        for names in (family, letters, sites if n else []):
            if len(names) > 1 and n in (None, len(names)) and (names is letters or not named):
                self.found["outcome"] = _in_order(names)
                return None
        self._choose("outcome", [name for name in named if name in whole] or named or whole)
        return self._check_joined_basis()

    def _check_joined_basis(self) -> None:
        """Two columns of letters may be a preparation and a measurement, and no two sites."""
        names, outcome = self.found.get("basis", []), self.found.get("outcome", [])
        if len(names) > 1 and len(outcome) == 1:
            if max(map(len, self.columns[outcome[0]].values)) < len(names):
                raise self._ask(
                    f"{listed(list(map(shown, names)))} may each be the basis", "basis", names[-1]
                )

    def amount(self) -> None:
        numbers = self.free(words.is_number)
        if not self.found.get("outcome"):
            if not self.found.get("expectation") and self.found.get("basis"):
                within = [
                    n
                    for n in numbers
                    if any(re.match(r"-|0[.,]\d", c) for c in self.columns[n].values[:999])
                ]
                named = [name for name in numbers if words.suggests(name, "expectation")]
                self._choose("expectation", named or (within if len(numbers) == 1 else []))
            if not (self.found.get("expectation") and self.found.get("basis")):
                role = "basis" if self.found.get("expectation") else "outcome"
                there = listed(list(map(shown, self.columns)), 12)
                example = next(iter(self.free() or self.columns))
                raise self._ask(f"no column is clearly the {role}, of {there}", role, example)
            return
        if any(role in self.found for role in _AMOUNTS):
            return
        first = np.arange(min(len(self.table), _SAMPLED_ROWS))
        sample = {name: column.take(first) for name, column in self.columns.items()}
        setting = _rows([sample[name] for name in self.found.get("basis", [])], len(first))
        cell = _rows([setting, *(sample[name] for name in self.found["outcome"])], len(first))
        numbers = [name for name in numbers if not _is_index(sample[name])]
        # A table of counts has one row for each outcome of each experiment. Single shots repeat.
        labels = [sample[name] for name in self.free() if name not in numbers]
        repeats = len(_rows([cell, *labels], len(first)).values) < len(first)
        varying = [n for n in numbers if _distinct(setting, sample[n]) > len(setting.values)]
        for role in ("count", "probability"):
            named = [name for name in numbers if words.suggests(name, role)]
            for name in named:
                alike = len(
                    _rows([cell, *labels, *(sample[n] for n in numbers)], len(first)).values
                )
                # Shots that repeat under their total, or counts that happen to be equal.
                if (name not in varying and not repeats and not self._is_total(name, setting)) or (
                    name in varying and 2 * alike < len(first)
                ):
                    raise self._no_count(name)
            self._choose(role, [name for name in named if name in varying])
            if role in self.found:
                return
        self._unnamed_count(numbers, varying, repeats, len(setting.values), sample)

    def _is_total(self, name: str, setting: Column) -> bool:
        """Whether a column holds the number of sites, or of the rows of the file or a setting."""
        rows = np.bincount(setting.codes)[setting.codes[0]]
        first = " ".join(self.columns[name][0] for name in self.found["outcome"])
        n = self._width() or len(first.replace(" ", ""))
        return self.columns[name][0] in map(str, (n, len(self.table), rows))

    def _unnamed_count(
        self,
        numbers: list[str],
        varying: list[str],
        repeats: bool,
        settings: int,
        sample: dict[str, Column],
    ) -> None:
        """Counts under an unknown name must not be read as one shot a row."""
        for name in self.free():
            if difflib.get_close_matches(words.plain(name), ["count", "counts"], 1, 0.7):
                raise self._no_count(name)
        unnamed = [name for name in numbers if is_unnamed(name)]
        if len(unnamed) == 1 and unnamed == numbers == list(self.columns)[-1:] and not repeats:
            self.found["count"] = unnamed
            return
        rows, n = len(next(iter(sample.values()))), self._width()
        for name in dict.fromkeys(varying + unnamed):
            column = sample[name]
            whole = all(re.fullmatch(r"\d{1,15}([.,]0*)?", cell) for cell in column.values)
            if _ascends(column) and name not in unnamed:
                continue
            # Single shots would repeat, if nearly every outcome has a row.
            full = rows >= 8 and (n is None or settings * 2 ** min(n, 62) <= 2 * rows)
            if not repeats and full and n is not None and varying == [name]:
                self.found["count"] = [name]
                return
            parts = [
                self.columns[n].take(np.arange(rows))
                for n in self.found.get("basis", []) + self.found["outcome"]
            ]
            distinct = len(_rows([*parts, column], rows).values)
            like_counts = not repeats or (distinct > 0.8 * rows and column.values != ["0", "1"])
            if like_counts and (whole or name in unnamed or (full and not repeats)):
                raise self._no_count(name)

    def _no_count(self, name: str) -> InputError:
        return self._ask(
            f"there is no column 'count', but there is {shown(name)}",
            "count",
            name,
            ", or say count:null if each row is one shot",
        )

    def extras(self) -> None:
        if not self.found.get("count") and any(self.found.get(role) for role in _AMOUNTS):
            self._optional("shots")
            self._optional("error")
        elif self.found.get("count"):
            # Counts may turn out to be frequencies, which need their shots.
            cells = self.cells("count").values
            if any(re.fullmatch(r"0?[.,]\d*[1-9]\d*", cell) for cell in cells[:999]):
                self._optional("shots")
        if self.found.get("outcome") and words.mostly(
            words.is_projector, self.cells("outcome").values
        ):
            self._optional("exposure")
        if "sites" not in self.found and (n := self._width()):
            lists = [name for name in self.free() if words.suggests(name, "sites")]
            family = _largest_family(self.free(str.isdecimal))
            if len(family) == n and re.fullmatch(
                r"(qubit|site|ion|wire|q)_?\d+", words.plain(family[0])
            ):
                self.found["sites"] = _in_order(family)
            else:
                self._choose(
                    "sites", [name for name in lists if _lists_sites(self.columns[name], n)]
                )

    def _optional(self, role: str) -> None:
        if role not in self.found:
            names = [name for name in self.free(words.is_number) if words.suggests(name, role)]
            self._choose(role, [name for name in names if len(name) > 1] or names)


def _is_bit(cell: str) -> bool:
    return not cell[-1].isdigit() or float(cell.replace("−", "-")) in (-1, 0, 1) or cell == "2"


def _is_bits(cell: str, n: int) -> bool:
    """Whether it could be the outcome of n qubits, perhaps without its leading zeros."""
    symbols = re.findall(r"[+−-]?1|[0+−↑↓-]", cell)
    return words.is_outcome(cell) and not re.search(r"[2-9.]", cell) and len(symbols) <= n


def _fills(column: Column, n: int) -> bool:
    """Whether a column of bits is as wide as the basis, and so more than a flag."""
    return max(map(len, column.values)) >= min(n, 2)


def _lists_sites(column: Column, n: int) -> bool:
    return len(column.values) > 1 and (n == 1 or not all(map(str.isdecimal, column.values)))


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


def _rows(columns: list[Column], rows: int) -> Column:
    return Column.join(columns, "\0") if columns else Column.constant("", rows)


def _distinct(a: Column, b: Column) -> int:
    return len(Column.join([a, b], "\0").values)


def _numbers(column: Column) -> np.ndarray:
    plain = [re.sub(r"[^\d.]", "", cell.replace(",", "."))[:30] for cell in column.values]
    return np.array([float(c) if re.fullmatch(r"\d+\.?\d*", c) else 0 for c in plain])[column.codes]


def _ascends(column: Column) -> bool:
    return bool((np.diff(_numbers(column)) >= 0).all())


def _is_index(column: Column) -> bool:
    """Whether it counts the rows, of the file or of each setting."""
    values = _numbers(column)
    steps = (np.diff(values) == 1) | (values[1:] == values[0])
    return len(values) > 2 and values[0] in (0, 1) and values.max() > 2 and bool(steps.all())
