"""The data of qiskit-experiments' StateTomography and MitigatedStateTomography.

Each entry has `counts`, and in its `metadata` the basis of each qubit (`m_idx`, left to right), the
clbits that they were read into (`clbits`) and those that the state is conditioned on
(`cond_clbits`). A mitigated experiment wraps that in `composite_metadata`, and adds two entries
with a `state_label`, which calibrate the readout.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchqst import validate
from torchqst.errors import InputError, StopNotice
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.record import Record, Sites
from torchqst.io.schema import indices
from torchqst.io.sdks.qiskit.results import calibration
from torchqst.io.sdks.qiskit.runs import Run, keyed_block
from torchqst.io.sdks.shot_arrays import join, with_readout
from torchqst.io.source import shown
from torchqst.io.symbols import cells
from torchqst.io.table import Column
from torchqst.measurement import Counts, LocalPOVM, povms

_DEFAULT_BASES = "ZXY"
#: The column of the conditions, each spelt as a Qiskit key: the first of `cond_clbits` rightmost.
CONDITION = "clbits"


def counts_from_qiskit_experiments(
    experiment_data: Any,
    *,
    condition: str | None = None,
    sites: Sites = None,
    readout: Readout = None,
) -> Counts:
    """Measurements from a StateTomography or a MitigatedStateTomography.

    Site j is the j-th measured qubit. A mitigated experiment's calibration becomes part of the
    measurement.

    Args:
        experiment_data: Its ExperimentData, which brings its own measurement basis; or the
            `.data()` list, which is taken to be in the default Pauli bases.
        condition: In conditional tomography, the value of the conditional clbits to keep, the
            first of them rightmost. Without it all are added up, with a warning.
        sites: As in `read_measurements`.
        readout: As in `read_measurements`.

    Returns:
        The counts.

    Examples:
        >>> entry = {"counts": {"1": 5}, "metadata": {"m_idx": [1], "clbits": [0]}}
        >>> counts_from_qiskit_experiments([entry]).shots
        5
    """
    entries = experiment_data
    experiment: Any = None
    if hasattr(experiment_data, "block_for_results"):
        entries = experiment_data.block_for_results().data()
        experiment = experiment_data.experiment
    effects = measured = None
    if hasattr(experiment, "component_experiment"):
        if type(experiment).__name__ != "MitigatedStateTomography":
            raise InputError("this is a batch of experiments. Pass the data of one tomography.")
        measured = list(experiment.component_experiment(1)._meas_indices)
    elif experiment is not None:
        effects = _custom_effects(experiment, experiment_data.metadata["m_qubits"])
    # The effects of a basis without a mitigator are projectors.
    if (
        readout is not None
        and effects is not None
        and np.linalg.eigvalsh(effects)[..., 0].max() > 1e-6
    ):
        raise InputError(
            "the experiment's basis includes its readout error already. Leave readout out."
        )
    record = read_entries(entries, effects, measured, pooled=condition is None)
    if condition is not None:
        found = record.columns.get(CONDITION)
        if found is None or condition not in found.values:
            known = shown(sorted(found.values)) if found else "none"
            raise InputError(f"no shot has the condition {shown(condition)}; there are: {known}.")
        record = record.take(found.codes == found.values.index(condition))
    return record.to_counts(sites=sites, confusion=as_confusion(readout))


def read_entries(
    entries: Any,
    effects: np.ndarray | None = None,
    measured: list[int] | None = None,
    *,
    pooled: bool = True,
) -> Record:
    """The rows of a `.data()` list. `pooled` says that no one condition will be chosen.

    `measured` says which of the calibrated qubits each site is.
    """
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(
            "expected a StateTomography's ExperimentData, or its nonempty data() list."
        )
    blocks, choices, conditions, calibrations = [], [], [], []
    for index, entry in enumerate(entries):
        name = f"entry {index}"
        metadata = _metadata(entry, name)
        if "m_idx" not in metadata:
            calibrations.append(Run(entry["counts"], tag={"prepared": _level(metadata, name)}))
            continue
        choices.append(
            [validate.integer(f"{name}: m_idx", i, minimum=0) for i in metadata["m_idx"]]
        )
        n = len(choices[0])
        if len(choices[-1]) != n:
            raise InputError(f"{name}: m_idx has {len(choices[-1])} qubits, but the first has {n}.")
        if effects is None and max(choices[-1], default=0) > 2:
            raise InputError(
                f"{name}: m_idx holds {max(choices[-1])}, but the Pauli bases are 0, 1 and 2. For "
                "another basis, pass the ExperimentData itself."
            )
        clbits = indices(f"{name}: clbits", metadata.get("clbits"))
        blocks.append(keyed_block(entry["counts"], name, n, clbits))
        if metadata.get("cond_clbits") and len(blocks[-1][1]):
            clbits = indices(f"{name}: cond_clbits", metadata["cond_clbits"])
            conditions += cells.strings(keyed_block(entry["counts"], name, None, clbits[::-1])[0])
    if not blocks:
        raise InputError("it holds a calibration, but no tomography.")
    if effects is None:
        record = join(blocks, ["".join(_DEFAULT_BASES[i] for i in choice) for choice in choices])
    else:
        record = join(blocks, LocalPOVM(effects, np.array(choices), name="local bases"))
    record = replace(record, notes=("site j is the j-th measured qubit",))
    if calibrations:
        confusion = calibration(calibrations, None, measured)
        if len(confusion) != len(choices[0]):
            raise InputError(
                f"it calibrates {len(confusion)} qubits, and does not say which {len(choices[0])} "
                "of them were measured. Pass the ExperimentData to counts_from_qiskit_experiments."
            )
        record = with_readout(record, confusion)
    return _conditioned(record, conditions, pooled) if conditions else record


def _metadata(entry: Any, name: str) -> Mapping[str, Any]:
    metadata = entry.get("metadata") if isinstance(entry, Mapping) else None
    if isinstance(metadata, Mapping) and "composite_metadata" in metadata:
        inner = metadata["composite_metadata"]
        if metadata.get("experiment_type") != "MitigatedStateTomography":
            raise InputError(
                f"{name}: this is a batch of experiments. Pass the data of one tomography."
            )
        metadata = inner[0] if isinstance(inner, list) and len(inner) == 1 else None
    if not (
        isinstance(metadata, Mapping)
        and (
            isinstance(metadata.get("m_idx"), list | tuple)
            or ("m_idx" not in metadata and "state_label" in metadata)
        )
        and isinstance(entry.get("counts"), Mapping)
    ):
        raise InputError(f"{name}: it needs 'counts', and 'metadata' with 'm_idx' and 'clbits'.")
    if metadata.get("p_idx"):
        raise InputError(f"{name}: this is process tomography, but a state is reconstructed.")
    return metadata


def _level(metadata: Mapping[str, Any], name: str) -> int:
    levels = set(str(metadata["state_label"]))
    if levels not in ({"0"}, {"1"}):
        raise InputError(
            f"{name}: a calibration prepares all 0 or all 1, not {shown(metadata['state_label'])}."
        )
    return int(levels.pop())


def _conditioned(record: Record, conditions: list[str], pooled: bool) -> Record:
    if len(conditions) != len(record.outcomes):
        raise InputError("only some of the entries have cond_clbits.")
    column, notices = Column.of(conditions), record.notices
    if pooled and len(column.values) > 1:
        example = min(column.values)
        message = (
            f"This is conditional tomography, and its {len(column.values)} conditions are not "
            f"of one state. Keep one with \"data.where={{{CONDITION}:'{example}'}}\" or "
            f"condition='{example}', or fit each with data.by={CONDITION}."
        )
        notices = (*notices, StopNotice("pooled_rows", message))
    return replace(record, columns={CONDITION: column}, notices=notices)


def _custom_effects(experiment: Any, qubits: list[int]) -> np.ndarray | None:
    """The effects (n, bases, 2, 2, 2) of the experiment's basis, unless it is the default."""
    # The analysis has the basis with any readout mitigator; without one, ask how it was built.
    options = getattr(experiment.analysis, "options", None)
    basis = getattr(options, "measurement_basis", None) or experiment._meas_circ_basis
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
