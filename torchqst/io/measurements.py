"""Measurements in and out: telling the formats apart, and choosing one by suffix."""

import gzip
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchqst.errors import InputError
from torchqst.io.atomic import atomic_write
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.formats import csv_counts, json_counts, npz_counts, registry, text_shots
from torchqst.io.options import Options
from torchqst.io.record import POVMSpec, Record, Sites, indices, is_pauli
from torchqst.io.source import FilePath, check_readable, naming, option, suffixes
from torchqst.io.tables.interpret import interpret
from torchqst.io.text import labels
from torchqst.io.text.table import Column, Table
from torchqst.measurement import POVM, Counts

_WRITERS: dict[str, Callable[[Counts], bytes]] = {
    ".csv": csv_counts.dump,
    ".txt": text_shots.dump,
    ".json": json_counts.dump,
    ".npz": npz_counts.dump,
}


def read_measurements(
    path: FilePath,
    *,
    format: str = "auto",
    povm: POVMSpec = None,
    bases: FilePath | None = None,
    sites: Sites = None,
    clbits: Iterable[int] | None = None,
    readout: Readout = None,
    readout_format: str = "auto",
    where: Mapping[str, Any] | None = None,
) -> Counts:
    """Read a file of measurements; docs/formats.md describes the formats.

    Args:
        format: one of `FORMATS`. "auto" goes by the content, and never means Qiskit's bit order.
        povm: what was measured, where the file does not say: "local_sic", effects or their .npy
            file, a POVM, or a function from the number of sites to one.
        bases: the file of Pauli bases that runs parallel to a text file of shots.
        sites: the file's sites in their order along the chain; those left out are traced over.
        clbits: with format="qiskit", the clbit of each site, where the keys hold other bits too.
        readout: a calibration file, or confusion matrices [site, prepared, outcome], for the
            file's sites in the file's order.
        readout_format: the format of that file, see `read_readout`.
    """
    chosen = registry.named(format)
    if clbits is not None and format != "qiskit":
        raise InputError(f"clbits is for Qiskit's keys: pass {option('format', 'qiskit')} too.")
    alike = {".json", *suffixes(path)[:1]} & set(suffixes(readout))
    if format == "qiskit" and readout_format == "auto" and alike:
        raise InputError(
            f"{readout}: the data is in Qiskit's bit order; say whether this calibration is too, "
            "with readout.format=qiskit, or else json or csv (in Python, readout_format=)."
        )
    confusion = as_confusion(readout, readout_format)
    bits = None if clbits is None else indices("clbits", clbits)
    options = Options(format if chosen is None else chosen.name, bases, bits, where or {})
    with naming(path):
        record = _read(path, chosen, options)
        return record.to_counts(povm=povm, sites=sites, confusion=confusion)


def list_groups(path: FilePath, by: Sequence[str], **keys: Any) -> list[dict[str, labels.Value]]:
    """One value of `where` for each combination of values that the columns `by` hold."""
    chosen = registry.named(keys.get("format", "auto"))
    options = Options(
        keys.get("format", "auto"), keys.get("bases"), keys.get("clbits"), keys.get("where") or {}
    )
    with naming(path):
        columns = _read(path, chosen, options).columns
        found = labels.groups({name: Column.of(cells) for name, cells in columns.items()}, by)
    return [{**options.where, **group} for group in found]


def _read(path: FilePath, format: registry.Format | None, options: Options) -> Record:
    source = registry.Source(path, options)
    format = format or registry.detect(source)
    if options.bases is not None and format.name in ("csv", "json", "npz", "randommeas"):
        raise InputError("a file of bases goes with a text file of shots only. Leave bases out.")
    rows = format.read(source)
    if isinstance(rows, Counts):
        rows = Record(rows.outcomes, rows.counts, rows.setting, rows.povm)
    if options.where:
        columns = {name: Column.of(cells) for name, cells in rows.columns.items()}
        rows = rows.take(labels.matching(columns, options.where))
    record = interpret(rows, options) if isinstance(rows, Table) else rows
    return replace(record, notes=(format.name, *record.notes))


def check_writable(path: FilePath, povm: POVM) -> None:
    """Refuse a path whose format cannot hold measurements with `povm`."""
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
