"""What tells one fit from another: its counts and its settings."""

import dataclasses
from typing import Any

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
