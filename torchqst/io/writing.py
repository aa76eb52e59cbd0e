"""Writing measurements, in the format that the suffix names."""

import gzip
import os
from collections.abc import Callable
from pathlib import Path

from torchqst.errors import InputError
from torchqst.io.atomic import atomic_write
from torchqst.io.formats import csv_counts, json_counts, npz_counts, text_shots
from torchqst.io.record import is_pauli
from torchqst.io.source import FilePath, check_readable, naming, suffixes
from torchqst.measurement import POVM, Counts

_WRITERS: dict[str, Callable[[Counts], bytes]] = {
    ".csv": csv_counts.dump,
    ".txt": text_shots.dump,
    ".json": json_counts.dump,
    ".npz": npz_counts.dump,
}


def check_writable(path: FilePath, povm: POVM) -> None:
    """Refuse a path whose format cannot hold measurements with `povm`.

    Args:
        path: The file.
        povm: The measurement.

    Examples:
        >>> qst.io.check_writable("counts.npz", qst.povms.local_haar(2))
    """
    with naming(path):
        suffix = next(iter(suffixes(path)), "")
        if suffix not in _WRITERS:
            raise InputError(
                f"the suffix chooses the format: {', '.join(_WRITERS)}, each with .gz if wanted."
            )
        if os.path.isdir(path):
            raise InputError("this is a folder, but a file is needed.")
        if suffix == ".npz":
            return
        if is_pauli(povm):
            if suffix == ".txt":
                raise InputError("a text file of shots cannot hold bases. Use .csv, .json or .npz.")
        elif povm.settings > 1 or povm.local is None or povm.name.startswith("local unitaries"):
            raise InputError(f"{suffix} cannot describe this measurement, {povm.name}. Use .npz.")
        elif povm.width == 1 and povm.base > 10:
            raise InputError(f"in {suffix}, one outcome above 9 would read as two sites. Use .npz.")


def write_measurements(path: FilePath, data: Counts) -> None:
    """Write `data` in the format of the suffix: .csv, .txt, .json or .npz, then .gz if wanted.

    Only .npz stores the effects. The others hold Pauli letters or bare outcomes, as a lab's file
    does, so reading them back takes the same `povm` and `readout` as that would.

    Args:
        path: The file.
        data: The counts.

    Examples:
        >>> qst.write_measurements("w.csv", qst.simulate(qst.states.w(2), "pauli", 900))
        >>> qst.read_measurements("w.csv").shots
        900
    """
    check_writable(path, data.povm)
    endings = suffixes(path)
    with naming(path):
        content = _WRITERS[endings[0]](data)
        check_readable(len(content))
    if endings[-1] == ".gz":
        content = gzip.compress(content, compresslevel=3, mtime=0)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(content)
