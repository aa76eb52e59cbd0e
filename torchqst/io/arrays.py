"""NumPy's .npy and .npz, within the limits of size, and never a pickle."""

import difflib
import io
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from torchqst.errors import InputError
from torchqst.io.source import check_unpacked, damaged, shown

_NO_OBJECTS = "Python objects are not unpickled, since that can run code"


def is_npy(content: bytes) -> bool:
    return content.startswith(np.lib.format.MAGIC_PREFIX)


def is_npz(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def parse_npy(content: bytes) -> np.ndarray:
    if not is_npy(content):
        raise InputError("this is not an .npy file. Write it with numpy.save.")
    with damaged("the array", f"Save plain numbers or strings: {_NO_OBJECTS}."):
        return np.load(io.BytesIO(content), allow_pickle=False)


class Archive(Mapping[str, np.ndarray]):
    """The arrays of an .npz. Each is read when first asked for, so unknown ones do no harm."""

    def __init__(self, content: bytes) -> None:
        if not is_npz(content):
            raise InputError("this is not an .npz file. Write it with numpy.savez.")
        with damaged("the .npz file", "It may be cut short."):
            self._file = np.load(io.BytesIO(content), allow_pickle=False)
            members = self._file.zip.infolist()
            check_unpacked(sum(member.file_size for member in members))
            # A damaged name or length would hide an array, or part of one.
            if self._file.zip.testzip() or any(
                b"PK\x01\x02" in m.comment + m.extra for m in members
            ):
                raise ValueError("a checksum is wrong")
        self._arrays = {m.filename[:-4]: None for m in members if m.filename.endswith(".npy")}
        if not self._arrays:
            raise InputError(
                "this zip archive holds no NumPy arrays. Save a spreadsheet as CSV or XLSX; unpack "
                "anything else first."
            )

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> np.ndarray:
        if self._arrays[name] is None:
            with damaged(f"array {shown(name)}", f"Save plain numbers or strings: {_NO_OBJECTS}."):
                self._arrays[name] = self._file[name].view()
        return np.asarray(self._arrays[name])

    def plain_shape(self, name: str) -> tuple[int, ...] | None:
        """The shape of an array of numbers or strings. None for any other."""
        with suppress(InputError):
            return self[name].shape if self[name].dtype.kind in "biufUS" else None
        return None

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
    """An .npz whose bytes depend on the arrays alone. NumPy's own compression is far slower."""
    buffer = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()
