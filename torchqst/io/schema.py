"""What the columns and symbols of a table mean: the keys of `data`, as given or as guessed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.source import FilePath, option, shown
from torchqst.io.symbols.letters import Letters
from torchqst.io.table import Column, Table, find_column

#: What a column can hold: the angles of a setting, a setting's further values, how much was seen.
PLATES = ("qwp", "hwp", "polariser")
PER_SETTING = ("prepare", "circuit")
AMOUNTS = ("count", "probability", "expectation", "rate")
KEYS = ("basis", *PLATES, "outcome")
_ONE_COLUMN = (*AMOUNTS, "shots", "error", "circuit")
ROLES = (*KEYS, *_ONE_COLUMN, "prepare", "sites", "exposure", "background", "ignore")
_CHOICES = {
    "reverse": ("outcomes", "bases", "both"),
    "endian": ("big", "little"),
    "circular": ("R", "L"),
    "leaked": ("drop",),
    "missing": ("zero", "unmeasured"),
}


@dataclass(frozen=True)
class Schema:
    """`read_measurements` describes the keys."""

    format: str = "auto"
    bases: FilePath | None = None
    clbits: list[int] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    #: The columns of each role; an empty list says that there is none.
    columns: Mapping[str, list[Any]] = field(default_factory=dict)
    letters: Letters = field(default_factory=Letters)
    plates: list[str] | None = None
    key: str | None = None
    shots: int | None = None
    exposure: float | None = None
    reverse: str | None = None
    endian: str | None = None
    circular: str | None = None
    leaked: str | None = None
    missing: str | None = None

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def checked(cls, **given: Any) -> Schema:
        """From the user's values, in which None leaves the default."""
        given = {name: value for name, value in given.items() if value is not None}
        for name in _CHOICES.keys() & given.keys():
            validate.choice(f"data.{name}", given[name], _CHOICES[name])
        if "shots" in given:
            given["shots"] = validate.integer("data.shots", given["shots"], maximum=2**50)
        if "exposure" in given:
            given["exposure"] = validate.positive("data.exposure", given["exposure"])
        if "clbits" in given:
            given["clbits"] = indices("clbits", given["clbits"])
            if given.get("format") != "qiskit":
                raise InputError("clbits is for Qiskit's keys: pass data.format=qiskit too.")
        if "plates" in given:
            order = as_list(given["plates"])
            given["plates"] = [validate.choice("each of data.plates", p, PLATES) for p in order]
        if "key" in given:
            given["key"] = str(given["key"])
        given["where"] = _mapping("data.where", given.get("where", {}), "{time_us:5}")
        given["letters"] = Letters(_mapping("data.letters", given.get("letters", {}), "{g:0,r:1}"))
        columns = _mapping("data.columns", given.get("columns", {}), "{outcome:state,count:n}")
        given["columns"] = {role: as_list(names) for role, names in columns.items()}
        for role, names in given["columns"].items():
            validate.choice("each key of data.columns", role, ROLES)
            if len(names) > 1 and role in _ONE_COLUMN:
                raise InputError(f"data.columns gives several columns for '{role}'. Give one.")
        return cls(**given)

    def as_keys(self) -> dict[str, Any]:
        """The plain values that `checked` makes it from."""
        columns = {r: c if len(c) > 1 else next(iter(c), None) for r, c in self.columns.items()}
        keys = {name: getattr(self, name) for name in self.names()}
        keys |= {"columns": columns, "letters": dict(self.letters.said)}
        keys["bases"] = self.bases and os.fspath(self.bases)
        return {name: value for name, value in keys.items() if value and value != "auto"}

    @property
    def qiskit(self) -> bool:
        """Whether outcomes are Qiskit's keys, with clbit 0 rightmost."""
        return self.format == "qiskit"

    def of(self, *roles: str) -> list[str]:
        """The columns that have these roles, or any."""
        return [name for role in roles or self.columns for name in self.columns.get(role, ())]

    def on(self, table: Table) -> Schema:
        """With the columns as `table` spells them, and none by its number."""
        names = list(table.columns)

        def found(name: Any) -> str:
            by_number = isinstance(name, int) and str(name) not in names and 0 <= name < len(names)
            return names[name] if by_number else find_column(name, names, "data.columns")

        return replace(self, columns={r: list(map(found, c)) for r, c in self.columns.items()})

    def with_role(self, role: str, names: list[str]) -> Schema:
        return replace(self, columns={**self.columns, role: names})

    def cells(self, table: Table, role: str) -> Column | None:
        """The cells of a role; of several columns, side by side."""
        return Column.join([table.columns[n] for n in self.of(role)]) if self.of(role) else None

    def others(self, table: Table) -> dict[str, Column]:
        """The columns without a role."""
        used = set(self.of())
        return {name: column for name, column in table.columns.items() if name not in used}

    def advice(self, role: str, names: Any) -> str:
        """The key that gives a role. It repeats the user's own, which it replaces."""
        return option("columns", self.with_role(role, as_list(names)).as_keys()["columns"])


def as_list(value: Any) -> list[Any]:
    """Nothing, one value or several."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def indices(name: str, values: Any, size: int | None = None) -> list[int]:
    """`values` as a list of distinct indices, below `size` where that is known."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list such as [2,0,1], not {shown(values)}.")
    chosen = [validate.integer(f"each of {name}", value, minimum=0) for value in values]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{name} must list at least one index and none twice, not {shown(chosen)}."
        )
    if size is not None and max(chosen) >= size:
        raise InputError(f"{name} lists {max(chosen)}, but the data has only 0 to {size - 1}.")
    return chosen


def _mapping(name: str, value: Any, example: str) -> dict[str, Any]:
    """A mapping; one pair as text, time_us:5; or pairs, for keys that Hydra cannot spell."""
    if isinstance(value, str) and (pair := re.fullmatch(r"([^:=]+)[:=](.+)", value)):
        return {pair[1].strip(): pair[2].strip()}
    if isinstance(value, list) and all(isinstance(p, list) and len(p) == 2 for p in value):
        return {str(key): item for key, item in value}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping such as {example}, not {shown(value)}.")
    return {str(key): item for key, item in value.items()}
