"""The file formats of results that Qiskit, IBM Quantum, qiskit-experiments and Braket saved."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchqst.errors import InputError
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record
from torchqst.io.sdks import braket
from torchqst.io.sdks.qiskit import assignment, results, tomography
from torchqst.io.sdks.qiskit.circuits import REGISTER, fingerprint
from torchqst.io.sdks.qiskit.runs import Run, blocks, keyed_block
from torchqst.io.sdks.shot_arrays import join, with_readout
from torchqst.io.source import decode, is_comment, naming, option, read_bytes, shown
from torchqst.io.symbols import cells
from torchqst.io.tables import documents
from torchqst.measurement import povms

_ENCODED = re.compile(r'"__type__"\s*:\s*"(Primitive|(Sampler|Estimator)?Pub|)Result"|"BitArray"')
_RESULTS = re.compile(r'"results"\s*:\s*\[\s*\{')
_LIST_OF_COUNTS = re.compile(r'\s*\[\s*\{\s*"(0x[0-9a-f]+|[01][01 ]*)"\s*:\s*\d')


def _holds(source: Source, *words: str) -> bool:
    return documents.is_json(source.text) and all(word in source.text for word in words)


def _load(source: Source) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = keys[assignment.repeats_of(keys).index(1)]
            raise InputError(f"the key {shown(twice)} stands twice in one JSON object.")
        return found

    # A whole number of thousands of digits is then infinite, and refused like any other.
    return documents.load(
        source.text,
        object_pairs_hook=once,
        parse_int=lambda digits: int(digits) if len(digits) < 19 else float(digits),
    )


def _given_bases(source: Source, count: int, width: Callable[[], int]) -> list[str]:
    """The Pauli basis of each of `count` results, from `data.bases`."""
    path = source.options.bases
    if path is None:
        raise InputError(
            f"it holds {count} results, but not their bases. Give a text file with one Pauli "
            f"string a result, site 0 first: {option('bases', 'FILE')}. For all bases in the order "
            "XX…X, XX…Y to ZZ…Z, give data.bases=all."
        )
    if path == "all" and not os.path.exists(path):
        n = width()
        if 3 ** min(n, 20) != count:
            raise InputError(f"it holds {count} results, but {n} qubits have 3^{n} bases.")
        return assignment.periodic_bases(n, n)
    with naming(path):
        lines = (line for line in decode(read_bytes(path)).split("\n") if not is_comment(line))
        items = (item.strip(" \t\"'") for line in lines for item in re.split(r"[,;\[\]]", line))
        bases = list(filter(None, items))
        if len(bases) != count:
            raise InputError(f"it lists {len(bases)} bases, but there are {count} results.")
        return cells.basis_strings(cells.parse_bases(bases, lambda index: f"entry {index + 1}"))


@register_format
class QiskitResults:
    """A job's download, RuntimeEncoder's or `Result.to_dict`'s JSON, or a list of counts."""

    name = "qiskit_results"

    def recognises(self, source: Source) -> bool:
        if not _holds(source):
            return False
        listed = _holds(source, '"samples"', '"num_bits"') or _holds(source, '"success"', '"0x')
        return bool(
            (listed and _RESULTS.search(source.text))
            or _ENCODED.search(source.text)
            or (source.options.qiskit and _LIST_OF_COUNTS.match(source.text))
        )

    def read(self, source: Source) -> Record:
        register, clbits = source.options.key, source.options.clbits
        found = results.gather(_load(source))
        calibration = [run for run in found.runs if "prepared" in run.tag and found.keys is None]
        if calibration:
            found = results.Gathered([run for run in found.runs if "prepared" not in run.tag])
        if not found.runs:
            raise InputError("it holds no measurements of a state.")
        first = found.runs[0]
        own = len(first.registers.get(REGISTER, ()))
        if _is_joint(found.runs, own) and register is None and clbits is None:
            # The metadata tell that there are four outcomes a site, but not their effects.
            record = results.to_record(found, povms.local_sic(own // 2), None, None)
            record = replace(record, povm=None, setting=None)
        elif source.options.bases is None and (
            found.keys or assignment.stated_bases(found.runs, own)
        ):
            record = results.to_record(found, None, register, clbits)
        elif "state" in first.tag and "basis" not in first.tag:
            raise InputError(
                "its circuits measured other bases than Pauli's. In Python, give the file's JSON "
                "and the POVM to counts_from_qiskit."
            )
        else:
            bases = _given_bases(source, len(found.runs), lambda: _width(first, register, clbits))
            record = results.to_record(found, bases, register, clbits)
        record = replace(record, notes=("clbit j is site j",))
        if calibration:
            return with_readout(record, results.calibration(calibration, register, clbits))
        return record


def _is_joint(runs: list[Run], clbits: int) -> bool:
    if clbits < 2 or clbits % 2:
        return False
    sic = povms.local_sic(clbits // 2)
    return {run.tag.get("povm") for run in runs} == {fingerprint(sic.choices, 4)}


def _width(run: Run, register: str | None, clbits: list[int] | None) -> int:
    return int(blocks([run], None, 2, register, clbits)[0][0].shape[1])


@register_format
class ListOfCounts:
    """A list of counts with site 0 leftmost, which nothing in the file tells from Qiskit's."""

    name = "counts_list"
    priority = -0.5

    def recognises(self, source: Source) -> bool:
        return bool(_LIST_OF_COUNTS.match(source.text))

    def read(self, source: Source) -> Record:
        if source.options.format != self.name:
            raise InputError(
                "this is a list of counts, as from Qiskit's get_counts(). If clbit 0 is rightmost, "
                f"as there, pass {option('format', 'qiskit')}; if site 0 is leftmost, the format "
                f"is {self.name}. Give the bases with data.bases=FILE or data.bases=all."
            )
        document = _load(source)
        if not isinstance(document, list) or not all(isinstance(c, dict) and c for c in document):
            raise InputError('expected a list of counts, such as [{"010": 37}, {"110": 12}].')
        found = [keyed_block(c, f"entry {i}", None, None) for i, c in enumerate(document)]
        bases = _given_bases(source, len(found), lambda: found[0][0].shape[1] if found else 1)
        return join([(bits[:, ::-1], counts) for bits, counts in found], bases)


@register_format
class Tomography:
    """The `.data()` list of a StateTomography or a MitigatedStateTomography."""

    name = "qiskit_experiments"

    def recognises(self, source: Source) -> bool:
        return _holds(source, '"m_idx"')

    def read(self, source: Source) -> Record:
        # A mitigated experiment always has the default bases.
        if source.options.format != self.name and '"MitigatedStateTomography"' not in source.text:
            raise InputError(
                "this is qiskit-experiments data, which does not say what its basis indices mean. "
                f"If they are the default Pauli bases, pass {option('format', self.name)}."
            )
        if source.options.bases is not None or source.options.clbits is not None:
            raise InputError("its entries name their bases and clbits. Leave those keys out.")
        chosen = tomography.CONDITION in map(str.lower, source.options.settled)
        return tomography.read_entries(_load(source), pooled=not chosen)


@register_format
class BraketResults:
    """A task's results.json, a list of them, or an object of them by basis."""

    name = "braket"

    def recognises(self, source: Source) -> bool:
        return _holds(source, '"measuredQubits"')

    def read(self, source: Source) -> Record:
        if source.options.qiskit:
            raise InputError("this is Braket's, and names its qubits. Leave the format out.")
        document = _load(source)
        if isinstance(document, dict) and "measuredQubits" not in document:
            if source.options.bases is not None:
                raise InputError("the keys name the bases already. Leave bases out.")
            return braket.to_record(document, None, None)
        listed = document if isinstance(document, list) else [document]
        bases = _given_bases(source, len(listed), lambda: braket.count_qubits(listed))
        return braket.to_record(listed, bases, None)
