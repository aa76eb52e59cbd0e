"""What the user says about a file, where the file does not say it itself."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.source import FilePath, shown

#: What a column can hold.
ROLES = (
    "basis",
    "outcome",
    "count",
    "probability",
    "expectation",
    "shots",
    "error",
    "sites",
    "exposure",
)
_CHOICES = {
    "reverse": ("outcomes", "bases", "both"),
    "endian": ("big", "little"),
    "circular": ("R", "L"),
    "leaked": ("drop",),
    "missing": ("zero", "unmeasured"),
}


@dataclass(frozen=True)
class Options:
    """The keys of `data`, checked; `read_measurements` describes them."""

    format: str = "auto"
    bases: FilePath | None = None
    clbits: list[int] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    #: The columns of each role that the user named; none where the user says that there is none.
    columns: Mapping[str, list[str | int]] = field(default_factory=dict)
    #: The columns that the user says are no part of the experiment: `columns={"ignore": ...}`.
    ignored: tuple[str, ...] = ()
    key: str | None = None
    shots: int | None = None
    reverse: str | None = None
    endian: str | None = None
    circular: str | None = None
    leaked: str | None = None
    missing: str | None = None

    @classmethod
    def names(cls) -> list[str]:
        """The names that the user gives."""
        return [item.name for item in fields(cls) if item.name != "ignored"]

    @classmethod
    def checked(cls, **given: Any) -> Options:
        """From the user's values, in which None leaves the default."""
        given = {name: value for name, value in given.items() if value is not None}
        for name in _CHOICES.keys() & given.keys():
            validate.choice(f"data.{name}", given[name], _CHOICES[name])
        if "shots" in given:
            given["shots"] = validate.integer("data.shots", given["shots"], maximum=2**50)
        if "clbits" in given:
            given["clbits"] = indices("clbits", given["clbits"])
            if given.get("format") != "qiskit":
                raise InputError("clbits is for Qiskit's keys: pass data.format=qiskit too.")
        if "key" in given:
            given["key"] = str(given["key"])
        given["where"] = _mapping("data.where", given.get("where", {}), "{time_us:5}")
        columns = _mapping("data.columns", given.get("columns", {}), "{outcome:state,count:n}")
        given["columns"] = {
            validate.choice("each key of data.columns", role, (*ROLES, "ignore")): as_list(names)
            for role, names in columns.items()
        }
        given["ignored"] = tuple(map(str, given["columns"].pop("ignore", ())))
        return cls(**given)

    @property
    def settled(self) -> list[str]:
        """The columns whose rows the user has chosen, or has said to add up."""
        return [*self.where, *self.ignored]

    @property
    def qiskit(self) -> bool:
        """Whether outcomes are Qiskit's keys, with clbit 0 rightmost."""
        return self.format == "qiskit"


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
    """A mapping, or one pair as text: time_us:5."""
    if isinstance(value, str) and (pair := re.fullmatch(r"([^:=]+)[:=](.+)", value)):
        return {pair[1].strip(): pair[2].strip()}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping such as {example}, not {shown(value)}.")
    return {str(key): item for key, item in value.items()}
