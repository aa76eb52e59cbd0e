"""Checks of scalar arguments, which arrive untyped from the command line."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from torchqst.errors import InputError, shown


def integer(name: str, value: object, *, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as an int. A whole float passes, so that `shots=1e5` works."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{name} is {int(value):,}, but at most {maximum:,} is supported.")
    return int(value)


def integer_or_auto(name: str, value: object, *, minimum: int = 1) -> int | None:
    """`value` as an int, or None for "auto"."""
    if value == "auto":
        return None
    try:
        return integer(name, value, minimum=minimum)
    except InputError:
        raise InputError(
            f"{name} must be 'auto' or a whole number of at least {minimum}, not {value!r}."
        ) from None


def number(name: str, value: object, *, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value!r}.")
    return float(value)


def positive(name: str, value: object, *, high: float = math.inf) -> float:
    """`value` as a finite float in (0, high]."""
    result = number(name, value, low=0.0, high=high)
    if result == 0:
        raise InputError(f"{name} must be above 0.")
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.")
    return value


def indices(name: str, values: Any, size: int | None = None) -> list[int]:
    """`values` as a list of distinct indices, below `size` where that is known."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list such as [2,0,1], not {shown(values)}.")
    chosen = [integer(f"each of {name}", value, minimum=0) for value in values]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{name} must list at least one index and none twice, not {shown(chosen)}."
        )
    if size is not None and max(chosen) >= size:
        raise InputError(f"{name} lists {max(chosen)}, but the data has only 0 to {size - 1}.")
    return chosen
