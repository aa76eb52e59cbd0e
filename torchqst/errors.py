"""What the library raises and warns of. The commands print these without a traceback."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


class QSTError(Exception):
    """A failure whose message is written for the user."""


class InputError(QSTError, ValueError):
    """A file, argument or config value that cannot be used.

    Examples:
        >>> qst.states.ghz(0)
        Traceback (most recent call last):
        torchqst.errors.InputError: n must be a whole number of at least 1, not 0.
    """


class DivergenceError(QSTError, ArithmeticError):
    """A computation that left the finite numbers."""


@dataclass(frozen=True)
class Notice:
    """A warning about a result. Programs may rely on `code`; `message` is for people."""

    code: str
    message: str


class StopNotice(Notice):
    """Input in doubt, which is not fitted. The message names the key that settles it."""


def shown(value: object) -> str:
    """A value from a file, short and with control characters escaped, for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:40]}...{text[-12:]}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def site_list(sites: Iterable[int], separator: str = ",") -> str:
    """Ascending, with runs as ranges: "0-4,9"."""
    runs: list[list[int]] = []
    for site in sorted(sites):
        if runs and runs[-1][-1] == site - 1:
            runs[-1][1:] = [site]
        else:
            runs.append([site])
    return separator.join("-".join(map(str, run)) for run in runs)


class MissingExtraError(QSTError, ImportError):
    """An optional package that is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """An SDK, which is imported only when it is used."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {error.name or module}, which is not installed. Install torchqst with "
            f"the extra that brings it: pip install '.[{extra}]' in a checkout."
        ) from error
