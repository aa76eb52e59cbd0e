"""What the library raises and warns of. The commands print these without a traceback."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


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
