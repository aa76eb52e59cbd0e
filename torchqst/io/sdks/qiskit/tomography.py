"""The data of qiskit-experiments' StateTomography.

Each entry has `counts`, and in its `metadata` the basis of each qubit (`m_idx`, left to right) and
the clbits that they were read into (`clbits`).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import validate
from torchqst.errors import InputError
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.formats import json_counts
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record, Sites, indices
from torchqst.io.sdks.qiskit.results import keyed_block
from torchqst.io.sdks.shot_arrays import ReducedCounts, join
from torchqst.io.source import option
from torchqst.measurement import Counts, LocalPOVM, povms

_DEFAULT_BASES = "ZXY"


def counts_from_qiskit_experiments(
    experiment_data: Any, *, sites: Sites = None, readout: Readout = None
) -> Counts:
    """Measurements from the ExperimentData of a StateTomography, or from its `.data()` list.

    Site j is the j-th measured qubit. An ExperimentData brings its own measurement basis; a bare
    list is taken to be in the default Pauli one. Clbits of the circuit itself are summed over.
    """
    entries, effects = experiment_data, None
    if hasattr(experiment_data, "block_for_results"):
        entries = experiment_data.block_for_results().data()
    blocks, choices = _entries(entries)
    if entries is not experiment_data:
        effects = _custom_effects(experiment_data)
    if effects is None:
        record = _pauli(blocks, choices)
    else:
        record = join(blocks, LocalPOVM(effects, np.array(choices), name="local bases"))
    return record.to_counts(sites=sites, confusion=as_confusion(readout))


@register_format
class SavedTomography:
    name = "qiskit_experiments"

    def recognises(self, source: Source) -> bool:
        return json_counts.is_json(source.text) and '"m_idx"' in source.text

    def read(self, source: Source) -> Record:
        if source.options.format != self.name:
            raise InputError(
                "this is qiskit-experiments data, which does not say what its basis indices mean. "
                f"If they are the default Pauli bases, pass {option('format', self.name)}."
            )
        return parse(source.text)


def parse(text: str) -> Record:
    """The `.data()` list as JSON."""
    # A whole number of thousands of digits is then infinite, and refused like any other.
    return _pauli(*_entries(json_counts.load(text, parse_int=float)))


def _entries(entries: Any) -> tuple[list[ReducedCounts], list[list[int]]]:
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(
            "expected a StateTomography's ExperimentData, or its nonempty data() list."
        )
    blocks, choices = [], []
    for index, entry in enumerate(entries):
        name = f"entry {index}"
        metadata = entry.get("metadata") if isinstance(entry, Mapping) else None
        if not (
            isinstance(metadata, Mapping)
            and isinstance(metadata.get("m_idx"), list | tuple)
            and isinstance(entry.get("counts"), Mapping)
        ):
            raise InputError(
                f"{name}: it needs 'counts', and 'metadata' with 'm_idx' and 'clbits'. Of a batch "
                "such as MitigatedStateTomography, pass the tomography's child_data."
            )
        if metadata.get("p_idx"):
            raise InputError(f"{name}: this is process tomography, but a state is reconstructed.")
        choices.append(
            [validate.integer(f"{name}: m_idx", i, minimum=0) for i in metadata["m_idx"]]
        )
        if len(choices[-1]) != len(choices[0]):
            raise InputError(
                f"{name}: m_idx has {len(choices[-1])} qubits, but entry 0 has {len(choices[0])}."
            )
        clbits = indices(f"{name}: clbits", metadata.get("clbits"))
        blocks.append(keyed_block(entry["counts"], name, len(choices[0]), clbits))
    return blocks, choices


def _pauli(blocks: list[ReducedCounts], choices: list[list[int]]) -> Record:
    for index, choice in enumerate(choices):
        if max(choice) > 2:
            raise InputError(
                f"entry {index}: m_idx holds {max(choice)}, but the Pauli bases are 0, 1 and 2. "
                "For another basis, pass the ExperimentData itself."
            )
    return join(blocks, ["".join(_DEFAULT_BASES[i] for i in choice) for choice in choices])


def _custom_effects(experiment_data: Any) -> np.ndarray | None:
    """The effects (n, bases, 2, 2, 2) of the experiment's basis, unless it is the default."""
    experiment = experiment_data.experiment
    if experiment is None:
        return None
    # The analysis has the basis with any readout mitigator; without one, ask how it was built.
    options = getattr(experiment.analysis, "options", None)
    basis = getattr(options, "measurement_basis", None) or experiment._meas_circ_basis
    qubits = experiment_data.metadata["m_qubits"]
    if set(basis.outcome_shape(qubits)) != {2} or len(set(basis.index_shape(qubits))) != 1:
        raise InputError("the basis must have two outcomes, and as many settings, on each qubit.")
    bases = range(basis.index_shape(qubits)[0])
    effects = np.array(
        [[[basis.matrix([i], o, [qubit]) for o in (0, 1)] for i in bases] for qubit in qubits]
    )
    pauli = povms.from_bases(["Z"]).effects[
        0, [povms.PAULI_LABELS.index(b) for b in _DEFAULT_BASES]
    ]
    return None if len(bases) == 3 and np.allclose(effects, pauli, atol=1e-12) else effects
