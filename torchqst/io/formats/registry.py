"""The formats by name, and the choice of one for a file."""

import pkgutil
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, TypeVar

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.arrays import Archive, is_npz
from torchqst.io.record import Record
from torchqst.io.schema import Schema
from torchqst.io.source import FilePath, decode, read_bytes, refuse_foreign, suffixes
from torchqst.io.table import Table
from torchqst.measurement import Counts

_MEANT_FOR = {
    "bases": "a file of bare shots or counts, such as a text file of shots,",
    "key": "JSON files and workbooks",
}


class Source:
    """A file that is being read. Its bytes, text and arrays come within the limits of size.

    Attributes:
        path: Where it is.
        suffix: Such as ".csv": in lower case, and without a ".gz" after it.
        head: Its first 4,096 bytes, enough to recognise most formats.
        options: The keys of `data`, such as `options.bases` and `options.key`.
    """

    def __init__(self, path: FilePath, options: Schema) -> None:
        self.path, self.options = Path(path), options
        self.suffix = next(iter(suffixes(path)), "")
        self.head = self.content[:4096]

    def refuse(self, *keys: str) -> None:
        """Stop if the user gave one of these keys, which mean nothing for this format."""
        for key in keys:
            if getattr(self.options, key) is not None:
                raise InputError(f"data.{key} is for {_MEANT_FOR[key]} only. Leave {key} out.")

    @cached_property
    def content(self) -> bytes:
        """The bytes, unpacked if they are gzip."""
        return read_bytes(self.path, any_kind=True)

    @cached_property
    def text(self) -> str:
        """The text, whatever its encoding, with \\n line ends."""
        refuse_foreign(self.head)
        if is_npz(self.head):
            raise InputError(
                f"this is an NPZ file, not {self.options.format}. Leave the format out."
            )
        text = decode(self.content)
        del self.content
        return text

    @cached_property
    def archive(self) -> Archive:
        """The arrays of an NPZ file."""
        return Archive(self.content)


class Format(Protocol):
    """A kind of file. docs/examples/my_format.py is a whole one.

    It may also have a number `priority`, by default 0. Those of higher priority are asked first
    whether they recognise a file; the general formats, such as CSV and JSON, are below 0.
    """

    @property
    def name(self) -> str:
        """What `data.format` calls it."""

    def recognises(self, source: Source) -> bool:
        """Whether the file is surely of this format."""

    def read(self, source: Source) -> Table | Record | Counts:
        """Its rows. An InputError need not name the file."""


F = TypeVar("F")
_FORMATS: dict[str, Format] = {}
# Both leave the choice to the content; "qiskit" also says that clbit 0 is rightmost.
_DETECTED = ("auto", "qiskit")


def register_format(format: F) -> F:
    """Add a format, so that `read_measurements` knows its name and recognises its files.

    Args:
        format: A class or an object with `name`, `recognises(source)` and `read(source)`. It
            replaces an earlier format of the same name.

    Returns:
        `format` itself, so that this serves as a decorator.

    Examples:
        >>> @register_format
        ... class Logbook:
        ...     name = "logbook"
        ...     def recognises(self, source):
        ...         return source.head.startswith(b"LOGBOOK")
        ...     def read(self, source):
        ...         words = source.text.split()[1:]
        ...         return Table({"basis": words[::2], "outcome": words[1::2]})
    """
    checked = _checked(format)
    if checked.name in _DETECTED:
        raise InputError(f"a format cannot be called {checked.name!r}.")
    _FORMATS[checked.name] = checked
    return format


def _checked(format: Any) -> Format:
    methods = (getattr(format, name, None) for name in ("recognises", "read"))
    if not all(map(callable, methods)) or not isinstance(getattr(format, "name", None), str):
        raise InputError(
            f"{format!r} is no format: it needs a name, recognises(source) and read(source)."
        )
    checked: Format = format() if isinstance(format, type) else format
    return checked


def named(format: Any) -> Format | None:
    """The format that the user gave by name, dotted path or itself; None if it is to be found."""
    if not isinstance(format, str):
        return _checked(format)
    if format in _FORMATS or "." not in format:
        return _FORMATS.get(validate.choice("data.format", format, (*_DETECTED, *_FORMATS)))
    try:
        return _checked(pkgutil.resolve_name(format))
    except InputError:
        raise
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"data.format: {format!r} cannot be imported ({error}). Is its folder in PYTHONPATH?"
        ) from None


def detect(source: Source) -> Format:
    """The first format that recognises the file; among equals, the last one registered."""
    formats: Iterable[Format] = reversed(_FORMATS.values())
    for format in sorted(formats, key=lambda format: -getattr(format, "priority", 0)):
        # What is no text to one format may be the next one's file.
        with suppress(InputError):
            if format.recognises(source):
                return format
    return _FORMATS["text"]
