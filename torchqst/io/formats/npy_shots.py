"""One bare NumPy array: shots (rows, n), or with a file of bases the counts of all outcomes."""

import numpy as np

from torchqst.errors import InputError
from torchqst.io.arrays import is_npy, parse_npy
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.formats.text_shots import with_bases
from torchqst.io.schema import Schema
from torchqst.io.source import check_rows
from torchqst.io.symbols import cells
from torchqst.io.table import Column, Table


@register_format
class NPY:
    name = "npy"
    priority = -0.5

    def recognises(self, source: Source) -> bool:
        return is_npy(source.head)

    def read(self, source: Source) -> Table:
        source.refuse("key")
        return from_array(parse_npy(source.content), source.options)


def from_array(array: np.ndarray, options: Schema) -> Table:
    if array.dtype.names and array.ndim == 1:
        return Table({name: as_column(array[name], name) for name in array.dtype.names})
    if array.dtype.kind == "c":
        raise InputError("this is a state or a POVM, not shots. Give it as target or povm.path.")
    if array.ndim != 2 - (array.dtype.kind in "US") or not array.size:
        raise InputError(f"an array of shots must have shape (rows, n), not {array.shape}.")
    return with_bases(Table({"outcome": as_column(array, "the array")}), options)


def as_column(array: np.ndarray, name: str) -> Column:
    """One cell a row; the entries of a row (rows, n) stand side by side."""
    if array.dtype.kind not in "biufUS" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must be numbers or strings, not {array.dtype} of {array.shape}.")
    check_rows(len(array))
    if array.dtype.kind == "S":
        array = np.char.decode(array, "latin-1")
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    if array.ndim == 1:
        return Column.of(array)
    cells.check_width(array.shape[1], name)
    if array.dtype.kind in "iu" and array.min() >= 0 and array.max() < 10:
        spaced = np.full((len(array), 2 * array.shape[1] - 1), ord(" "), np.uint8)
        spaced[:, ::2] = array.astype(np.uint8) + ord("0")
        return Column.of(map(bytes.decode, spaced.view(f"S{spaced.shape[1]}")[:, 0]))
    return Column.of(" ".join(map(str, row.tolist())) for row in array)
