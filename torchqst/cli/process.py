"""Settings of the command's own process, which a library would have no right to change."""

import codecs
import gc
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MANY_MODULES = 100
_SIGNS = {"−": "-", "–": "-", "⟨": "<", "⟩": ">", "≤": "<=", "≥": ">=", "≈": "~", "±": "+/-"}
_SIGNS |= {"²": "^2", "·": "*", "×": "x", "…": "...", "√": "sqrt", "→": "->"}


@contextmanager
def long_import() -> Iterator[None]:
    """Import without collecting garbage, and leave what was imported out of later collections.

    torch and Lightning make a million objects that live to the end. Searching them for cycles,
    while they load and again at exit, costs a small run more than its fit and its report.
    """
    was_enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules + _MANY_MODULES:
            gc.freeze()
        if was_enabled:
            gc.enable()


def print_any_text() -> None:
    """Where the output's encoding lacks a character, as cp1252 lacks χ, spell it out."""
    codecs.register_error("torchqst", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            with suppress(OSError):  # as when its file was exchanged for one that cannot seek
                stream.reconfigure(errors="torchqst")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    text: str | bytes
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name that was not decoded
        text = character.encode(errors="surrogateescape")
    elif name.startswith("GREEK") and " LETTER " in name:
        letter = name.partition(" LETTER ")[2].replace("LAMDA", "LAMBDA")
        text = letter.lower() if character.islower() else letter.title()
    else:
        text = _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()
    return text, error.start + 1
