"""NumPy's .npy and .npz, with sizes checked before anything is allocated, and never a pickle."""

import difflib
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchqst.errors import InputError
from torchqst.io.source import check_unpacked, shown

_DAMAGE = (
    ValueError,
    TypeError,
    OSError,
    EOFError,
    SyntaxError,
    RuntimeError,
    OverflowError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def is_npy(content: bytes) -> bool:
    return content.startswith(npy.MAGIC_PREFIX)


def is_npz(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def parse_npy(content: bytes) -> np.ndarray:
    if not is_npy(content):
        raise InputError("this is not an .npy file. Write it with numpy.save.")
    try:
        return _array(io.BytesIO(content), len(content), "the array")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"the .npy file is damaged ({shown(str(error))}).") from None


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _array(stream: IO[bytes], size: int, name: str) -> np.ndarray:
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, which are not unpickled because that can run code. "
            "Save plain numbers or strings."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) != size - stream.tell():
        raise InputError(
            f"{name} is damaged or cut short: its size does not fit its shape {shape}."
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


class Archive(Mapping[str, np.ndarray]):
    """The arrays of an .npz. Each is read when first asked for, so unknown ones do no harm."""

    def __init__(self, content: bytes) -> None:
        if not is_npz(content):
            raise InputError("this is not an .npz file. Write it with numpy.savez.")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE:
            raise InputError("the .npz file is damaged or cut short.") from None
        members = self._zip.infolist()
        check_unpacked(sum(member.file_size for member in members))
        self._members = {m.filename[:-4]: m for m in members if m.filename.endswith(".npy")}
        if not self._members:
            raise InputError(
                "this zip archive holds no NumPy arrays. Save a spreadsheet as CSV or XLSX; unpack "
                "anything else first."
            )
        try:
            # Opening compares the two copies of a name: a damaged one would hide an array.
            for member in members:
                self._zip.open(member).close()
        except _DAMAGE:
            raise InputError("the .npz file is damaged.") from None
        if any(b"PK\x01\x02" in member.comment + member.extra for member in members):
            raise InputError("the .npz file is damaged: its list of arrays is broken.")
        self._loaded: dict[str, np.ndarray] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._loaded:
            member, label = self._members[name], f"array {shown(name)}"
            try:
                with self._zip.open(member) as stream:
                    self._loaded[name] = _array(stream, member.file_size, label)
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"{label} is damaged ({shown(str(error))}).") from None
        return self._loaded[name]

    def plain_shape(self, name: str) -> tuple[int, ...] | None:
        """The shape of an array of numbers or strings, without reading it. None for any other."""
        try:
            with self._zip.open(self._members[name]) as stream:
                shape, dtype = _header(stream)
        except _DAMAGE:
            raise InputError(f"array {shown(name)} is damaged.") from None
        return shape if dtype.kind in "biufUS" else None

    def need(self, name: str) -> np.ndarray:
        if name not in self:
            raise InputError(f"there is no array '{name}'; the file has {shown(list(self))}.")
        return self[name]

    def refuse_misspelt(self, known: Iterable[str]) -> None:
        """An optional array under a slightly wrong name would otherwise be passed over."""
        known = list(known)
        absent = [name for name in known if name not in self]
        for name in sorted(set(self) - set(known)):
            for meant in difflib.get_close_matches(name.lower(), absent, 1, 0.8):
                raise InputError(f"array {shown(name)} is unknown. If it is '{meant}', rename it.")


def npz_bytes(arrays: Mapping[str, np.ndarray], *, compress: bool) -> bytes:
    """An .npz whose bytes depend on the arrays alone, not on the time."""
    buffer = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()
