"""Reading measurements: files and objects in, `Counts` out."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.formats import npy_shots, registry
from torchqst.io.nested.search import read_nested
from torchqst.io.options import Options, as_list
from torchqst.io.record import POVMSpec, Record, Sites, concatenate_records
from torchqst.io.source import FilePath, expand_paths, naming, suffixes
from torchqst.io.tables import layout, spellings
from torchqst.io.tables.interpret import interpret
from torchqst.io.tables.layout import Layout
from torchqst.io.tables.roles import lay_out
from torchqst.io.text import labels
from torchqst.io.text.frames import from_frame, is_frame
from torchqst.io.text.table import Column, Table
from torchqst.measurement import Counts


def read_measurements(
    path: Any,
    *,
    format: str | registry.Format | type = "auto",
    povm: POVMSpec = None,
    bases: FilePath | None = None,
    sites: Sites = None,
    clbits: Iterable[int] | None = None,
    readout: Readout = None,
    readout_format: str = "auto",
    where: Mapping[str, Any] | None = None,
    columns: Mapping[str, Any] | None = None,
    key: str | None = None,
    shots: int | None = None,
    reverse: str | None = None,
    endian: str | None = None,
    circular: str | None = None,
    leaked: str | None = None,
    missing: str | None = None,
) -> Counts:
    """Read measurements; docs/formats.md shows the layouts.

    Args:
        path: A file, a glob or a list of files; or a dict, a list of rows, a DataFrame or an array
            with what such a file would hold.
        format: A format or its name. "auto" goes by the content, and never means Qiskit's bit
            order; "qiskit" does.
        povm: What was measured, where the file does not say: "local_sic", effects or their .npy
            file, a POVM, or a function from the number of sites to one.
        bases: The file of Pauli bases that runs parallel to a file of shots.
        sites: The file's sites in their order along the chain; those left out are traced over.
        clbits: With format="qiskit", the clbit of each site, where the keys hold other bits too.
        readout: A calibration file, or confusion matrices [site, prepared, outcome], for the
            file's sites in the file's order.
        readout_format: The format of that file, see `read_readout`.
        where: Keep the rows with these values in these columns: {"time_us": 5}.
        columns: Which columns hold what: {"outcome": ["q0", "q1"], "count": "n"}. Those under
            "ignore" are no part of the experiment, and rows that differ in them are added up.
        key: Where the counts are in a JSON file, such as "runs.0.counts", or a workbook's sheet.
        shots: The shots of each setting, for probabilities or expectation values.
        reverse: "outcomes", "bases" or "both": which have site 0 rightmost.
        endian: For outcomes that are numbers, "big" if site 0 is the most significant bit, or else
            "little".
        circular: The polarisation that is (H+iV)/√2: "R", the default, or "L".
        leaked: "drop" leaves out the shots in which a qubit is neither 0 nor 1.
        missing: "unmeasured" if only the projectors that have a row were counted; or "zero".

    Returns:
        The counts. Their `reading` says how they were read, and `notices` holds any warnings.

    Examples:
        >>> read_measurements({"XZ": {"+-": 0.75, "--": 0.25}}, shots=40).counts.tolist()
        [30, 10]
    """
    said: dict[str, Any] = {
        "bases": bases,
        "clbits": clbits,
        "where": where,
        "columns": columns,
        "key": key,
    }
    said |= {"shots": shots, "reverse": reverse, "endian": endian, "circular": circular}
    reading = _Reading.of(path, format, leaked=leaked, missing=missing, **said)
    endings = {".json", *(suffix for file in reading.files for suffix in suffixes(file)[:1])}
    if format == "qiskit" and readout_format == "auto" and endings & set(suffixes(readout)):
        raise InputError(
            f"{readout}: the data is in Qiskit's bit order; say whether this calibration is too, "
            "with readout.format=qiskit, or else json or csv (in Python, readout_format=)."
        )
    confusion = as_confusion(readout, readout_format)
    with reading.naming():
        return reading.record(povm).to_counts(povm=povm, sites=sites, confusion=confusion)


def as_counts(data: Any) -> Counts:
    """Whatever holds measurements, as `Counts`.

    Args:
        data: Counts, a list of them, or anything that `read_measurements` reads without options.

    Returns:
        `data` itself if it is Counts already.

    Examples:
        >>> as_counts({"XZ": {"01": 37, "11": 12}, "ZZ": {"00": 49}})
        98 shots of 2 qubits, Pauli bases in 2 settings, 3 distinct outcomes
    """
    return data if isinstance(data, Counts) else read_measurements(data)


def read_groups(path: Any, by: str | Sequence[str], **options: Any) -> dict[Any, Counts]:
    """Read the rows of each value of a column apart, as `data.by` does in the command.

    Args:
        path: As for `read_measurements`.
        by: A column's name, or a list of them.
        options: Those of `read_measurements`.

    Returns:
        The counts of each value, in ascending order. For a list of columns the keys are tuples.

    Examples:
        >>> rows = [{"t": t, "basis": "Z", "outcome": "0", "count": 10 + t} for t in (0, 5)]
        >>> {t: data.shots for t, data in qst.io.read_groups(rows, "t").items()}
        {0: 10, 5: 15}
    """
    names = list(map(str, as_list(by)))
    keys = {name: options[name] for name in options.keys() & Options.names()}
    found: dict[Any, Counts] = {}
    for group in list_groups(path, names, **keys):
        options["where"] = group
        key = group[by] if isinstance(by, str) else tuple(group[name] for name in names)
        found[key] = read_measurements(path, **options)
    return found


def list_groups(
    path: Any, by: Sequence[str], *, format: Any = "auto", **keys: Any
) -> list[dict[str, Any]]:
    """One value of `where` for each combination of values that the columns `by` hold."""
    reading = _Reading.of(path, format, **keys)
    with reading.naming():
        found = [labels.groups(_columns(part), by) for part in reading.parts()]
    groups = {tuple(group.values()): group for some in found for group in some}
    return [{**reading.options.where, **groups[key]} for key in labels.in_order(groups)]


@dataclass(frozen=True)
class _Reading:
    """The files, or else the object, and what the user said about them."""

    files: list[FilePath]
    given: Any
    format: registry.Format | None
    options: Options

    @classmethod
    def of(cls, given: Any, format: Any, **keys: Any) -> "_Reading":
        chosen = registry.named(format)
        options = Options.checked(format=format if chosen is None else chosen.name, **keys)
        if isinstance(given, Iterator | set):
            given = list(given) if isinstance(given, Iterator) else sorted(given, key=str)
        listed = given if isinstance(given, list | tuple) else [given]
        are_paths = all(isinstance(item, str | os.PathLike) for item in listed)
        return cls(expand_paths(listed) if are_paths else [], given, chosen, options)

    def naming(self) -> AbstractContextManager[None]:
        """With several files, the place of each row names its own."""
        return naming(self.files[0]) if len(self.files) == 1 else nullcontext()

    def record(self, povm: POVMSpec) -> Record:
        parts = self.parts(by_name=povm is None)
        for name in self.options.ignored:
            there = {name: column for part in parts for name, column in _columns(part).items()}
            labels.find_column(name, there, "data.columns")
        records = [
            interpret(part, self.options) if isinstance(part, Layout) else self._amend(part)
            for part in parts
        ]
        if self.options.leaked:
            records = [record.without_leaks() for record in records]
        record = records[0] if len(records) == 1 else concatenate_records(records, povm)
        said = [f"{len(self.files)} files"] if len(self.files) > 1 else []
        rest = [f"rows with {name} = {value}" for name, value in self.options.where.items()]
        rest += [f"rows of any {name} added up" for name in self.options.ignored]
        settled = set(map(str.lower, self.options.settled))
        return replace(
            record,
            columns={name: c for name, c in record.columns.items() if name.lower() not in settled},
            notes=(*said, *record.notes, *self._order(record), *rest),
        )

    def _order(self, record: Record) -> list[str]:
        """Which end of the file's strings is site 0."""
        options = self.options
        if options.reverse is None:
            plain = not options.qiskit and not any("site " in note for note in record.notes)
            return ["site 0 leftmost"] * plain + ["Qiskit's keys"] * options.qiskit
        both = "outcomes and bases" if options.reverse == "both" else options.reverse
        return ["Qiskit's keys"] * options.qiskit + [f"{both} reversed"]

    def parts(self, by_name: bool = False) -> list[Layout | Record]:
        """The rows that `where` keeps. All tables are one part, so their spelling is found once."""
        if self.files:
            names = _short_names(self.files)
            parts = [
                self._read(file, name, by_name)
                for file, name in zip(self.files, names, strict=True)
            ]
        else:
            parts = list(self._objects())
        tables = [part for part in parts if isinstance(part, Layout)]
        if len(tables) > 1:
            names = [
                os.fspath(f)
                for f, p in zip(self.files, parts, strict=True)
                if isinstance(p, Layout)
            ]
            tables = [layout.concatenate(tables, names)]
        if tables and (outcome := tables[0].roles.get("outcome")) and self.options.where:
            tables = [replace(tables[0], signed=spellings.is_signed(outcome))]
        parts = [*tables, *(part for part in parts if isinstance(part, Record))]
        if not self.options.where:
            return parts
        masks = labels.matching(list(map(_columns, parts)), self.options.where)
        return [part.take(mask) for part, mask in zip(parts, masks, strict=True) if mask.any()]

    def _read(self, path: FilePath, name: str, by_name: bool) -> Layout | Record:
        with naming(path):
            source = registry.Source(path, self.options)
            format = self.format or registry.detect(source)
            rows = format.read(source)
            del source
            if isinstance(rows, Table):
                rows.notes = (format.name, *rows.notes)
                found = lay_out(rows, self.options)
                file = {"file": Column.constant(name, len(found.table))}
                found = replace(found, table=found.table.with_columns(file | found.table.columns))
                return _with_named_basis(found, path) if by_name else found
            if isinstance(rows, Counts):
                rows = _as_record(rows)
            if not isinstance(rows, Record):
                raise InputError(f"the format {format.name} gave no Table or Counts.")
            file = {"file": Column.constant(name, len(rows.outcomes))}
            record = replace(
                rows, notes=(format.name, *rows.notes), columns={**file, **rows.columns}
            )
            if len(self.files) == 1:
                return record
            return replace(record, place=lambda row, at=record.place: f"{path}, {at(row)}")  # type: ignore[misc]

    def _objects(self) -> Iterator[Layout | Record]:
        given, options = self.given, self.options
        listed = given if isinstance(given, list | tuple) else [given]
        if all(isinstance(item, Counts) for item in listed):
            for index, data in enumerate(listed):
                entry = Column.constant(str(index), len(data))
                yield replace(_as_record(data), columns={"entry": entry})
            return
        if isinstance(given, Table):
            table = given
        elif is_frame(given):
            table = from_frame(given)
        elif isinstance(given, np.ndarray):
            table = npy_shots.from_array(given, options)
        elif isinstance(given, Mapping | list | tuple):
            table = read_nested(given, options)
        else:
            raise InputError(
                "data must be Counts, the path of a file, a list of those, a dict or a DataFrame, "
                f"not {type(given).__name__}."
            )
        yield lay_out(table.with_columns(table.columns, f"a {type(given).__name__}"), options)

    def _amend(self, record: Record) -> Record:
        """The keys that tables take care of while their cells are read."""
        options = self.options
        for name in ("shots", "endian", "circular"):
            if getattr(options, name) is not None:
                raise InputError(
                    f"data.{name} is for tables, and means nothing here. Leave it out."
                )
        if options.missing == "unmeasured":
            raise InputError("data.missing is for tables. Save the projectors as CSV or JSON.")
        return record.reversed(options.reverse) if options.reverse else record


def _as_record(data: Counts) -> Record:
    notes = (data.reading,) if data.reading else ()
    return Record(
        data.outcomes, data.counts, data.setting, data.povm, notes=notes, notices=(*data.notices,)
    )


def _columns(part: Layout | Record) -> dict[str, Column]:
    if isinstance(part, Layout):
        return part.table.columns
    return {name: Column.of(cells) for name, cells in part.columns.items()}


def _short_names(files: list[FilePath]) -> list[str]:
    """The paths without the folder that they share."""
    whole = [os.path.abspath(file) for file in files]
    shared = os.path.commonpath(list(map(os.path.dirname, whole)))
    return [Path(os.path.relpath(path, shared)).as_posix() for path in whole]


def _with_named_basis(found: Layout, path: FilePath) -> Layout:
    """One file a basis: run_XZY.csv."""
    outcome = found.roles.get("outcome")
    if "basis" in found.roles or outcome is None or spellings.names_bases(outcome):
        return found
    stem = Path(path).name.removesuffix(".gz").rsplit(".", 1)[0]
    letters = [word for word in re.findall(r"[^\W\d_]+", stem) if re.fullmatch("(?i)[XYZI]+", word)]
    # The letters may also stand apart: X_Z_Y.
    if len(letters) > 1 and all(len(word) == 1 for word in letters):
        letters = ["".join(letters)]
    if len(letters) != 1 or not letters[0].strip("Ii"):
        return found
    basis = Column.constant(letters[0], len(outcome))
    return found.with_role("basis", basis, "the basis from the file's name")
