"""What tells one fit from another: its counts and its settings."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from torchqst.measurement import Counts
from torchqst.solvers.base import Method, Problem


def describe_fit(problem: Problem, method: Method) -> dict[str, Any]:
    """The sizes and settings as plain values, under the keys of the command."""
    data = problem.data
    found = {"n": data.n, "d": data.d, "shots": data.shots, "seed": problem.seed}
    parts = {"solver": method, "init": problem.init, "schedule": problem.schedule}
    named: dict[str, Any] = {"max_bond": problem.max_bond or "auto"}
    for group, part in parts.items():
        named[group] = getattr(part, "name", type(part).__name__)
        for field in dataclasses.fields(part) if dataclasses.is_dataclass(part) else ():
            if type(value := getattr(part, field.name)) in (bool, int, float, str):
                named[f"{group}.{field.name}"] = value
    return found | named


def hash_data(data: Counts) -> str:
    """SHA-256 of the counts as read, not as a file spelled them, and of their local effects."""
    povm = data.povm
    digest = hashlib.sha256(f"{povm.n} {povm.d} {povm.settings} {povm.base} {len(data)}".encode())
    for array in (data.setting, data.counts):
        digest.update(np.ascontiguousarray(array, "<i8").data)
    digest.update(np.ascontiguousarray(data.outcomes, data.outcomes.dtype.newbyteorder("<")).data)
    if (local := povm.local) is not None:
        digest.update(local.choices.astype(local.choices.dtype.newbyteorder("<")).tobytes())
        # The last digits of an effect differ between machines, and so does the sign of zero.
        digest.update((local.effects.round(9) + 0j).astype("<c16").tobytes())
    return digest.hexdigest()
