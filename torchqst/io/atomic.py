"""Writing a file so that it is either whole or as it was."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchqst.errors import QSTError


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a full disk, or any other failure to write `path`, in a message for the user."""
    try:
        yield
    except OSError as error:
        raise QSTError(f"cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block has ended without an error."""
    real = Path(os.path.realpath(path))
    partial = real.with_name(f".{real.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        with writing(path):
            if real.exists() and not real.is_file():
                raise OSError("it is not a regular file")
            real.parent.mkdir(parents=True, exist_ok=True)
            nameless = _open_nameless(real.parent)
            with nameless or partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
                if nameless:
                    _give_name(nameless, partial)
            with suppress(OSError):
                shutil.copymode(real, partial)
            partial.replace(real)
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_leftovers(directory: Path) -> None:
    """Delete what killed processes were writing. Nobody else may be writing to `directory`."""
    for path in directory.glob(".*.partial"):
        with suppress(OSError):
            path.unlink()


def _open_nameless(directory: Path) -> BinaryIO | None:
    """A file that vanishes if the process is killed, where the system has such files (Linux)."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return open(os.open(directory, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    return None


def _give_name(file: BinaryIO, path: Path) -> None:
    try:
        # The path is absolute, so src_dir_fd serves only to make Python follow the link.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with path.open("xb") as named:
            shutil.copyfileobj(file, named)
            named.flush()
            os.fsync(named.fileno())
