"""Getting a file's bytes and text, however it was saved, and naming it in every message."""

import glob
import gzip
import io
import math
import os
import re
import stat
import statistics
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import charset_normalizer

from torchqst import limits
from torchqst.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

# Only ASCII carries meaning, and all code pages agree on it. So two stand for all of them.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_FOREIGN = {
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, .xls",
    b"\xfd7zXZ": "compressed with xz",
    b"PAR1": "a Parquet file",
    b"BZh9": "compressed with bzip2",
    b"MATLAB 5": "a MATLAB file",
    b"\x80\x04\x95": "a pickle, which could run code",
    b"\x80\x05\x95": "a pickle, which could run code",
}
_INVISIBLE = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " "}


class FileError(InputError):
    """An InputError that names its file already."""


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of any InputError raised in the block."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}.")
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        joint = "," if re.match(r"(line|row|entry) \d", str(error)) else ":"
        raise FileError(f"{os.fspath(path)}{joint} {error}") from None


@contextmanager
def damaged(what: str, advice: str) -> Iterator[None]:
    """Around a library's reader, which lets through whatever its parsers raise."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{what} is damaged or unreadable ({str(error)[:120]!r}). {advice}"
        ) from None


def shown(value: object) -> str:
    """A value from a file, short and with control characters escaped, for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:40]}...{text[-12:]}"


def option(name: str, value: object, *, python: bool = True) -> str:
    """How to give an option of `read_measurements`, on the command line and in Python."""
    key = f"data.{name}={typed(value)}"
    if not re.fullmatch(r"[\w.=,:/-]+", key):
        key = f"'{key}'"
    return key + (f" (in Python, {name}={repr(value)[:400]})" if python else "")


def typed(value: object) -> str:
    """A value as Hydra reads it. It may be a file's text, and a user may paste it into a shell."""
    if isinstance(value, dict):
        if not all(re.fullmatch(r"[a-zA-Z_]\w*|\d", key, re.ASCII) for key in value):
            return typed([*map(list, value.items())])
        return "{" + ",".join(f"{key}:{typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(typed, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value)
    text = "".join(c if c.isprintable() and c not in "'\"\\$`" else "?" for c in value[:200])
    is_value = re.fullmatch(r"(?i)[\d_.e+-]{2,}|null|true|false|[+-]?inf|nan", text)
    return text if re.fullmatch(r"[\w./+*-]+", text, re.ASCII) and not is_value else f'"{text}"'


def is_comment(text: str) -> bool:
    """Whether it starts with #, other than as a spreadsheet's errors do: #N/A, #REF!."""
    return bool(re.match(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?])", text))


def suffixes(path: object) -> list[str]:
    """The suffix that names the format, and ".gz" if that follows it."""
    if not isinstance(path, str | os.PathLike):
        return []
    found = [suffix.lower() for suffix in Path(path).suffixes]
    return found[-2:] if found[-1:] == [".gz"] else found[-1:]


def expand_paths(paths: FilePath | Iterable[FilePath]) -> list[FilePath]:
    """The files that a path, a glob or a list of either names, each once.

    A file that exists is never taken for a glob. The matches of a glob are sorted.
    """
    given = [paths] if isinstance(paths, str) or not isinstance(paths, Iterable) else list(paths)
    if not given:
        raise InputError("the list of files is empty.")
    files: dict[str, FilePath] = {}
    for path in given:
        with naming(path):
            name, matches = os.path.expanduser(path), [path]
            if "\0" in name:
                raise InputError("a file's name cannot hold a zero byte.")
            if re.search(r"[*?[]", name) and not os.path.lexists(name):
                matches = [*sorted(filter(os.path.isfile, glob.glob(name, recursive=True)))]
            if not matches:
                raise InputError("there is no such file, and none matches it as a pattern.")
        for match in matches:
            files.setdefault(os.path.realpath(os.path.expanduser(match)), match)
    return list(files.values())


def read_bytes(path: FilePath, *, any_kind: bool = False) -> bytes:
    """The content of a file, unpacked if it is gzip. `any_kind` lets HDF5 and the like pass."""
    try:
        file = Path(path).expanduser()
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"this is {kind}, but a file is needed.")
        if status.st_size > limits.MAX_FILE_BYTES:
            raise InputError(
                f"the file has {status.st_size:,} bytes, above the limit of "
                f"{limits.MAX_FILE_BYTES:,}. Add up repeated outcomes, or save it as NPZ."
            )
        content = file.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        where = "" if Path(path).is_absolute() else f" in {Path.cwd()}"
        raise InputError(f"there is no such file{where}.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content)
    if not content:
        raise InputError("the file is empty.")
    if not any_kind:
        refuse_foreign(content)
    return content


def refuse_foreign(content: bytes) -> None:
    for magic, kind in _FOREIGN.items():
        if content.startswith(magic):
            raise InputError(f"this is {kind}. Save it as CSV, XLSX, JSON, NPZ or plain text.")


def check_unpacked(size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes."
        )


def check_readable(size: int) -> None:
    """Refuse to write what could not be read back."""
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"it would take {size:,} bytes, above the limit of {limits.MAX_FILE_BYTES:,}. Use "
            ".npz, or fewer shots."
        )


def check_rows(rows: int) -> None:
    if rows > limits.MAX_ROWS:
        raise InputError(
            f"{rows:,} rows are above the limit of {limits.MAX_ROWS:,}. Add up repeated outcomes "
            "and give their counts."
        )


def check_cells(rows: int, columns: int, filled: float) -> None:
    """Refuse a table that would be mostly gaps: `filled` of a row's cells are in the file."""
    check_rows(rows)
    if columns > limits.MAX_COLUMNS or (columns > 4 * filled + 64 and rows * columns > 2**20):
        raise InputError(f"its rows have {columns:,} different fields, and are no one table.")


def _gunzip(packed: bytes) -> bytes:
    with damaged("the gzip data", "It may be cut short."):
        # The size in gzip's trailer wraps at 4 GiB and may lie, so measure before keeping anything.
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
            while stream.read(2**22):
                check_unpacked(stream.tell())
        return gzip.decompress(packed)


def decode(content: bytes) -> str:
    """Text with plain spaces and \\n line ends."""
    # Tables are no prose, so none is too messy: of the readings, take the one with most ASCII.
    found = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    text = max(map(str, found), key=lambda t: (statistics.fmean(0 < ord(c) < 128 for c in t[:9999] + " "), -len(t)))
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line}: a zero byte. The file is damaged or cut short, or is not text."
        )
    if not text.isascii():
        for odd, plain in _INVISIBLE.items():
            text = text.replace(odd, plain)
    check_rows(text.count("\n"))
    return text.removesuffix("\x1a")
