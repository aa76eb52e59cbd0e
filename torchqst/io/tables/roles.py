"""Which columns hold the basis, the outcome and the count.

The user's word comes first, then a name that leaves no doubt, then what the cells look like.
Where two readings remain, the message asks for `data.columns`.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable

from torchqst.errors import InputError, listed
from torchqst.io.options import ROLES, Options
from torchqst.io.source import option, shown
from torchqst.io.tables.layout import Layout
from torchqst.io.tables.sample import Sample
from torchqst.io.tables.wide import lengthen
from torchqst.io.text import words
from torchqst.io.text.labels import find_column
from torchqst.io.text.table import Column, Table, is_unnamed

_AMOUNTS = ("count", "probability", "expectation")
_ONE_QUBIT = re.compile(r"(qubit|site|ion|wire|q)_?\d+")


def lay_out(table: Table, options: Options) -> Layout:
    """Find the role of each column."""
    table = lengthen(table, options)
    search = _Search(table, options)
    search.by_name()
    search.basis()
    search.outcome()
    if search.found.get("outcome"):
        search.count()
    else:
        search.expectation()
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
        self.ignored = {name.lower() for name in options.ignored}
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
            if name not in taken
            and name.lower() not in self.ignored
            and (looks is None or words.mostly(looks, column.values))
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
        key = option("columns", {role: example})
        return self.table.error(f"{finding}. Say which column holds it, as in {key}{rest}.")

    def _width(self) -> int | None:
        """The number of sites, as the first row's basis or projector shows it."""
        if names := self.found.get("basis"):
            return words.width(" ".join(self.columns[name][0] for name in names))
        first = "".join(self.columns[name][0] for name in self.found.get("outcome", []))
        return len(re.findall("[A-Z]", first)) if words.is_projector(first) else None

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
        for names in (family, letters, sites if n and not whole else []):
            if len(names) > 1 and n in (None, len(names)) and (names is letters or not named):
                self.found["outcome"] = _in_order(names)
                return None
        self._choose("outcome", [name for name in named if name in whole] or named or whole)
        return self._check_joined_basis()

    def _check_joined_basis(self) -> None:
        """Two columns of letters may be a preparation and a measurement, and no two sites."""
        names, outcome = self.found.get("basis", []), self.found.get("outcome", [])
        if len(names) < 2 or len(outcome) != 1:
            return
        if max(map(len, self.columns[outcome[0]].values)) < len(names):
            raise self._ask(
                f"{listed(list(map(shown, names)))} may each be the basis", "basis", names[-1]
            )

    def expectation(self) -> None:
        """A table without outcomes holds expectation values, or cannot be read."""
        numbers = self.free(words.is_number)
        if not self.found.get("expectation") and self.found.get("basis"):
            named = [name for name in numbers if words.suggests(name, "expectation")]
            alone = len(numbers) == 1 and words.has_fractions(self.columns[numbers[0]].values)
            self._choose("expectation", named or (numbers if alone else []))
        if not (self.found.get("expectation") and self.found.get("basis")):
            role = "basis" if self.found.get("expectation") else "outcome"
            there = listed(list(map(shown, self.columns)), 12)
            example = next(iter(self.free() or self.columns))
            raise self._ask(f"no column is clearly the {role}, of {there}", role, example)

    def count(self) -> None:
        """Counts under another name must not be read as one shot a row, nor a label as counts."""
        if any(role in self.found for role in _AMOUNTS) or not self.free():
            return
        for name in self.free():
            misspelt = difflib.get_close_matches(words.plain(name), ["count", "counts"], 1, 0.7)
            if misspelt and not words.is_known(name):
                raise self._no_count(name)
        sample = Sample(self.table, self.found.get("basis", []), self.found["outcome"], self.free())
        numbers = [name for name in self.free(words.is_number) if sample.may_weigh(name)]
        for role in ("count", "probability"):
            named = [name for name in numbers if words.suggests(name, role)]
            clear = [name for name in named if sample.are_counts(name)]
            self._choose(role, clear)
            if clear:
                return
            for name in named:
                if not sample.is_total(name, self._width()):
                    raise self._no_count(name)
        suspects = [
            name for name in numbers if not words.is_known(name) and sample.like_counts(name)
        ]
        last = list(self.columns)[-1]
        if suspects and (suspects != [last] or not is_unnamed(last) or len(self.free()) > 1):
            varied = [name for name in suspects if sample.are_counts(name)]
            if len(varied) != 1 or not sample.is_full(self._width()):
                raise self._no_count((varied or suspects)[0])
            suspects = varied
        self._choose("count", suspects)

    def _no_count(self, name: str) -> InputError:
        return self._ask(
            f"there is no column 'count', but there is {shown(name)}",
            "count",
            name,
            ", or say count:null if each row is one shot",
        )

    def extras(self) -> None:
        """The shots or errors behind fractions, the exposure of projectors, and the sites."""
        if not self.found.get("count") and any(self.found.get(role) for role in _AMOUNTS):
            self._optional("shots")
            self._optional("error")
        elif self.found.get("count") and words.has_fractions(self.cells("count").values):
            self._optional("shots")
        outcome = self.found.get("outcome")
        if outcome and words.mostly(words.is_projector, self.columns[outcome[0]].values):
            self._optional("exposure")
        if "sites" in self.found or not (n := self._width()):
            return
        family = _largest_family(self.free(str.isdecimal))
        if len(family) == n and _ONE_QUBIT.fullmatch(words.plain(family[0])):
            self.found["sites"] = _in_order(family)
        else:
            lists = [name for name in self.free() if words.suggests(name, "sites")]
            self._choose("sites", [name for name in lists if _lists_sites(self.columns[name], n)])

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
