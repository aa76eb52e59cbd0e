"""Measurements in and out: telling the formats apart, and choosing one by suffix."""

import gzip
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.arrays import Archive, is_npy, is_npz
from torchqst.io.atomic import atomic_write
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.formats import csv_counts, json_counts, npz_counts, randommeas, text_shots
from torchqst.io.record import POVMSpec, Record, Sites, indices, is_pauli
from torchqst.io.sdks.qiskit import tomography
from torchqst.io.source import FilePath, check_readable, decode, naming, option, read_bytes
from torchqst.io.text.table import find_header
from torchqst.measurement import POVM, Counts, LocalPOVM

_PAIRS = ("qucumber", "netket")
_RANDOMMEAS = ("randommeas", "randommeas_bits", "randommeas_flipped")
FORMATS = (
    "auto",
    "csv",
    "text",
    "json",
    "npz",
    "qiskit",
    "qiskit_experiments",
    *_PAIRS,
    *_RANDOMMEAS,
)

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
    validate.choice("data.format", format, FORMATS)
    if clbits is not None and format != "qiskit":
        raise InputError(f"clbits is for Qiskit's keys: pass {option('format', 'qiskit')} too.")
    alike = {".json", *_suffixes(path)[:1]} & set(_suffixes(readout))
    if format == "qiskit" and readout_format == "auto" and alike:
        raise InputError(
            f"{readout}: the data is in Qiskit's bit order; say whether this calibration is too, "
            "with readout.format=qiskit, or else json or csv (in Python, readout_format=)."
        )
    confusion = as_confusion(readout, readout_format)
    with naming(path):
        record = _parse(path, format, bases, None if clbits is None else indices("clbits", clbits))
        return record.to_counts(povm=povm, sites=sites, confusion=confusion)


def _parse(path: FilePath, format: str, bases: FilePath | None, clbits: list[int] | None) -> Record:
    content = read_bytes(path)
    if is_npy(content):
        raise InputError(
            "a bare array does not say what it holds. Save it with numpy.savez(file, outcomes=...)."
        )
    if format in _PAIRS and bases is None:
        raise InputError(f"{format} data needs its file of bases: pass {option('bases', 'FILE')}.")
    if bases is not None and (is_npz(content) or format not in ("auto", "text", *_PAIRS)):
        raise InputError("a file of bases goes with a text file of shots only. Leave bases out.")
    if format in ("npz", *_RANDOMMEAS) or is_npz(content):
        archive = Archive(content)
        if format == "auto":
            format = "randommeas" if "measurement_results" in archive else "npz"
        if format in _RANDOMMEAS:
            return randommeas.parse(archive, format)
        if format != "npz":
            raise InputError(f"this is an NPZ file, not {format}. Leave the format out.")
        return npz_counts.parse(archive)
    text = decode(content)
    del content
    qiskit = format == "qiskit"
    if bases is None and (qiskit or format == "auto"):
        format = _detect(text, _suffixes(path), tabular=qiskit)
    if format == "csv":
        return csv_counts.parse(text, qiskit=qiskit, clbits=clbits)
    if format == "json":
        return json_counts.parse(text, qiskit=qiskit, clbits=clbits)
    if format == "qiskit_experiments":
        return tomography.parse(text)
    return text_shots.parse(text, bases)


def _detect(text: str, suffixes: list[str], *, tabular: bool) -> str:
    if json_counts.is_json(text) and '"m_idx"' in text:
        raise InputError(
            "this is qiskit-experiments data, which does not say what its basis indices mean. If "
            f"they are the default Pauli bases, pass {option('format', 'qiskit_experiments')}."
        )
    if json_counts.is_json(text) or ".json" in suffixes:
        return "json"
    # A CSV that lost its header must not pass for shots: its counts would become a site.
    if tabular or find_header(text) or {".csv", ".tsv"} & set(suffixes):
        return "csv"
    return "text"


def _suffixes(path: object) -> list[str]:
    """The suffix that names the format, and ".gz" if that follows it."""
    if not isinstance(path, str | os.PathLike):
        return []
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    return suffixes[-2:] if suffixes[-1:] == [".gz"] else suffixes[-1:]


def check_writable(path: FilePath, povm: POVM) -> None:
    """Refuse a path whose format cannot hold measurements with `povm`."""
    with naming(path):
        suffix = next(iter(_suffixes(path)), "")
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
        elif (
            povm.settings > 1
            or not isinstance(povm, LocalPOVM)
            or povm.name.startswith("local unitaries")
        ):
            raise InputError(f"{suffix} cannot describe this measurement, {povm.name}. Use .npz.")
        elif povm.width == 1 and povm.base > 10:
            raise InputError(f"in {suffix}, one outcome above 9 would read as two sites. Use .npz.")


def write_measurements(path: FilePath, data: Counts) -> None:
    """Write `data` in the format of the suffix: .csv, .txt, .json or .npz, then .gz if wanted.

    Only .npz stores the effects. The others hold Pauli letters or bare outcomes, as a lab's file
    does, so reading them back takes the same `povm` and `readout` as that would.
    """
    check_writable(path, data.povm)
    suffixes = _suffixes(path)
    with naming(path):
        content = _WRITERS[suffixes[0]](data)
        check_readable(len(content))
    if suffixes[-1] == ".gz":
        content = gzip.compress(content, compresslevel=3, mtime=0)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(content)
