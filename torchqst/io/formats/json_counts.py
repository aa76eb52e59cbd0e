"""Counts as JSON: {"XZY": {"010": 37}}, or {"031": 37} for a POVM with one setting."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record, is_pauli
from torchqst.io.source import check_rows, option, shown
from torchqst.io.text import cells
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.measurement import Counts


class Pairs(list[tuple[str, Any]]):
    """A JSON object that keeps repeated keys, whose counts add up."""


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*(\{|\[\s*\{)", text))


def load(text: str, **hooks: Any) -> Any:
    try:
        return json.loads(text, **hooks)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: not valid JSON at column {error.colno} ({error.msg}). Write "
            "it with json.dump."
        ) from None
    except RecursionError:
        raise InputError("line 1: the JSON is nested too deeply to be counts.") from None


@dataclass(frozen=True)
class Entries:
    """The counts of a JSON object, one row each. `groups` holds the outer keys, if it has any."""

    groups: list[str] | None
    keys: list[str]
    counts: np.ndarray
    place: cells.Place


def entries(text: str) -> Entries:
    # Numbers stay text: they are then checked like those of any other format.
    document = load(text, object_pairs_hook=Pairs, parse_int=str, parse_float=str)
    if not isinstance(document, Pairs):
        raise InputError('line 1: expected a JSON object such as {"XZY": {"010": 37}}.')
    nested = any(isinstance(value, Pairs) for _, value in document)
    groups, keys, values, ordinals = [], [], [], []
    # Keys are numbered as they stand in the text, so that a message can find their line.
    ordinal = 0
    for group, inner in document if nested else [("", document)]:
        if not isinstance(inner, Pairs):
            raise InputError(
                f"{_line(text, ordinal)}: {shown(group)} must hold an object of outcomes and their "
                f"counts, not {shown(inner)}."
            )
        ordinal += nested
        for key, value in inner:
            if not isinstance(value, str):
                raise InputError(
                    f"{_line(text, ordinal)}: the count of {shown(key)} must be a number, not "
                    f"{'a list or an object' if isinstance(value, list) else json.dumps(value)}."
                )
            groups.append(group.strip())
            keys.append(key.strip())
            values.append(value.strip())
            ordinals.append(ordinal)
            ordinal += 1
    if not keys:
        raise InputError("there are no shots.")
    check_rows(len(keys))

    def place(row: int) -> str:
        return _line(text, ordinals[row]) + (f", under {shown(groups[row])}" if nested else "")

    return Entries(groups if nested else None, keys, cells.parse_counts(values, place), place)


def _line(text: str, ordinal: int) -> str:
    found = (m for m in re.finditer(r'"(?:[^"\\]|\\.)*"(\s*:)?', text) if m[1])
    start = next(match.start() for index, match in enumerate(found) if index == ordinal)
    return "line " + str(text.count("\n", 0, start) + 1)


def parse(text: str, *, qiskit: bool = False, clbits: list[int] | None = None) -> Record:
    found = entries(text)
    bases = None if found.groups is None else cells.parse_bases(found.groups, found.place)
    width = None if bases is None else bases.shape[1]
    if qiskit:
        outcomes = parse_keys(found.keys, found.place, width, clbits)
    else:
        if bases is not None:
            refuse_registers(found)
        outcomes = cells.parse_outcomes(found.keys, found.place, width)
    if bases is None:
        return Record(outcomes, found.counts, place=found.place)
    return Record.pauli(bases, outcomes, found.counts, found.place)


@register_format
class JSON:
    name = "json"
    priority = -1

    def recognises(self, source: Source) -> bool:
        return source.suffix == ".json" or is_json(source.text)

    def read(self, source: Source) -> Record:
        return parse(source.text, qiskit=source.options.qiskit, clbits=source.options.clbits)


def refuse_registers(found: Entries) -> None:
    """Bits with spaces between them are what Qiskit writes for several registers."""
    for row, key in enumerate(found.keys):
        if " " in key:
            raise InputError(
                f"{found.place(row)}: outcome {shown(key)} has spaces, as Qiskit's keys do. If "
                f"clbit 0 is rightmost, pass {option('format', 'qiskit')}; if site 0 is leftmost, "
                "remove the spaces."
            )


def dump(data: Counts) -> bytes:
    rows = zip(
        cells.outcome_strings(data.outcomes, data.povm.base), data.counts.tolist(), strict=True
    )
    document: dict[str, Any] = {}
    if (local := data.povm.local) is not None and is_pauli(data.povm):
        bases = cells.strings(local.choices, "X")
        for setting, (outcome, count) in zip(data.setting.tolist(), rows, strict=True):
            # A list of settings may name a basis twice.
            group = document.setdefault(bases[setting], {})
            group[outcome] = group.get(outcome, 0) + count
    else:
        document = dict(rows)
    return (json.dumps(document, indent=1) + "\n").encode()
