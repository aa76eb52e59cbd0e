"""Measurements from Qiskit's counts, BitArrays, backend results and Sampler results."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.record import Record, Sites
from torchqst.io.schema import indices
from torchqst.io.sdks.qiskit import assignment
from torchqst.io.sdks.qiskit.circuits import REGISTER
from torchqst.io.sdks.qiskit.runs import Run, blocks, registers, retagged, sampled, tag_of, unpacked
from torchqst.io.sdks.qiskit.saved import is_saved, saved_runs
from torchqst.io.sdks.shot_arrays import Settings, by_setting, join
from torchqst.io.table import Column
from torchqst.measurement import POVM, Counts
from torchqst.measurement.readout import estimate_confusion


def counts_from_qiskit(
    results: Any,
    povm: Settings = None,
    *,
    register: str | None = None,
    clbits: Iterable[int] | None = None,
    sites: Sites = None,
    readout: Readout = None,
) -> Counts:
    """Measurements of one state from Qiskit, in which clbit j is site j.

    Args:
        results: A job, a backend's or a Sampler's result, its JSON after `json.load`, or a list of
            such results, counts or BitArrays, with one circuit a setting; or a dict from Pauli
            strings to any of these.
        povm: The POVM that the circuits were made for, or one Pauli string a circuit. Such a
            string lists site 0 first, unlike Qiskit's own Pauli labels. The Pauli circuits of
            `device_circuits` and `measurement_circuits` name their bases themselves.
        register: The classical register that holds the sites, where there are several.
        clbits: The clbit of each site, counted within `register` or else over all registers.
        sites: As in `read_measurements`.
        readout: As in `read_measurements`.

    Returns:
        The counts. Results of several states are refused: see `sweep_from_qiskit`.

    Examples:
        >>> counts_from_qiskit({"XZ": {"01": 3}}).outcomes
        array([[1, 0]], dtype=uint8)
    """
    first, *others = sweep_from_qiskit(
        results, povm, register=register, clbits=clbits, sites=sites, readout=readout
    )
    if others:
        raise InputError(
            f"the results are of {len(others) + 1} circuits or parameter values, whose states may "
            "differ. sweep_from_qiskit gives the counts of each; add up (+) those of one state."
        )
    return first


def sweep_from_qiskit(
    results: Any,
    povm: Settings = None,
    *,
    register: str | None = None,
    clbits: Iterable[int] | None = None,
    sites: Sites = None,
    readout: Readout = None,
) -> list[Counts]:
    """Measurements of several states: the points of a parameter sweep, or several circuits.

    Args:
        results: As for `counts_from_qiskit`. Every setting must take
            the parameter values in the same order.
        povm: The measurement, or its Pauli strings.
        register: The classical register to read, where there are several.
        clbits: The clbit of each site, where there are other bits too.
        sites: The qubits in their order along the chain.
        readout: A calibration file, or confusion matrices.

    Returns:
        The counts of each state, in the order in which the results first show it.

    Examples:
        >>> from qiskit.primitives import BitArray
        >>> two_points = BitArray.from_counts([{"0": 3}, {"1": 3}], 1)
        >>> [data.outcomes.tolist() for data in sweep_from_qiskit({"Z": two_points})]
        [[[0]], [[1]]]
    """
    results = list(results) if isinstance(results, Iterator) else results
    record, confusion = to_record(gather(results), povm, register, clbits), as_confusion(readout)
    record = replace(record, notices=_moved_qubits(results))
    states = Column.of(record.columns.get("state", Column.constant("0", len(record.outcomes))))
    return [
        record.take(states.codes == state).to_counts(sites=sites, confusion=confusion)
        for state in range(len(states.values))
    ]


def readout_from_qiskit(
    results: Any, *, register: str | None = None, clbits: Iterable[int] | None = None
) -> np.ndarray:
    """Confusion matrices from the results of the calibration circuits.

    Args:
        results: A job, or a backend's or a Sampler's result.
        register: The classical register to read, where there are several.
        clbits: The clbit of each site, where there are other bits too.

    Returns:
        An array [site, prepared, outcome], for `readout=`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> circuits = qst.io.calibration_circuits(QuantumCircuit(1), qst.povms.pauli(1))
        >>> qst.io.readout_from_qiskit(StatevectorSampler().run(circuits)).tolist()
        [[[1.0, 0.0], [0.0, 1.0]]]
    """
    return calibration(list(_runs(results)), register, clbits)


def calibration(runs: list[Run], register: str | None, clbits: Any) -> np.ndarray:
    levels = [run.tag.get("prepared", -1 if run.tag else i) for i, run in enumerate(runs)]
    if set(levels) not in ({0, 1}, {0, 1, 2, 3}):
        raise InputError(
            f"expected the results of the 2 or 4 calibration circuits, found {len(runs)} others."
        )
    clbits = None if clbits is None else indices("clbits", clbits)
    found = blocks(runs, None, len(set(levels)), register, clbits)
    if len({outcomes.shape[1] for outcomes, _ in found}) > 1 or not len(found[0][1]):
        raise InputError("every calibration circuit needs shots, and all of the same clbits.")
    prepared = [np.full_like(block[0], level) for block, level in zip(found, levels, strict=True)]
    outcomes, counts = map(np.concatenate, zip(*found, strict=True))
    return estimate_confusion(np.concatenate(prepared), outcomes, counts)


class Gathered(NamedTuple):
    runs: list[Run]
    #: The key of each run, where the results came as a dict by basis.
    keys: list[str] | None = None


def gather(results: Any) -> Gathered:
    if not isinstance(results, Mapping) or _is_counts(results) or is_saved(results):
        return Gathered(list(_runs(results)))
    keyed = [(str(basis), run) for basis, result in results.items() for run in _runs(result)]
    return Gathered([run for _, run in keyed], [basis for basis, _ in keyed])


def to_record(found: Gathered, povm: Settings, register: str | None, clbits: Any) -> Record:
    """All runs in one record. Its columns `state` and `repeat` tell them apart, where needed."""
    runs, keys = found
    assignment.refuse_calibration(runs)
    if not runs:
        raise InputError("there are no shots.")
    clbits = None if clbits is None else indices("clbits", clbits)
    if not isinstance(povm, POVM):
        runs = [retagged(run, register, clbits) for run in runs]
    if keys is not None:
        assignment.check_keyed(runs, keys)
        if povm is not None:
            raise InputError("the keys name the bases already. Leave povm out, or pass a list.")
    elif povm is None:
        keys = assignment.stated_bases(runs, len(runs[0].registers.get(REGISTER, ())))
    measured: POVM | list[str]
    if keys is None:
        measured = by_setting(runs, povm)[1]
        settings = assignment.settings_of(runs, measured)
    else:
        column = Column.of(keys)
        measured, settings = column.values, column.codes.tolist()
    if isinstance(measured, POVM):
        if measured.base not in (2, 4):
            raise InputError(f"{measured.name} has {measured.base} outcomes a site, not 2 or 4.")
        n, base = measured.width, measured.base
    else:
        n, base = len("".join(measured[0].split())), 2
    shots = blocks(runs, n * base // 2, base, register, clbits)
    states = assignment.states_of(runs, settings)
    repeats = assignment.repeats_of(list(zip(states, settings, strict=True)))
    run_of_row = np.repeat(np.arange(len(runs)), [len(counts) for _, counts in shots])
    columns = {
        name: Column.of(values).take(run_of_row)
        for name, values in (("state", states), ("repeat", repeats))
        if any(values)
    }
    return replace(join(shots, measured, settings), columns=columns)


def _moved_qubits(results: Any) -> tuple[Notice, ...]:
    """Aer's jobs keep their circuits, which show whether each was laid out on its own."""
    layouts = set()
    for job in results if isinstance(results, list | tuple) else [results]:
        is_aer = type(job).__name__ == "AerJob"
        for circuit in (job.circuits() or ()) if is_aer else ():
            own = {bit for bits in circuit.cregs if bits.name == REGISTER for bit in bits}
            read = {
                (circuit.find_bit(step.clbits[0]).index, circuit.find_bit(step.qubits[0]).index)
                for step in circuit.data
                if step.name == "measure" and step.clbits[0] in own
            }
            layouts.add((tag_of(circuit.metadata).get("state"), frozenset(read)))
    if len(layouts) == len({state for state, _ in layouts}):
        return ()
    message = (
        "The settings were read on different physical qubits, because each circuit was transpiled "
        "on its own. They did not measure one state. Make the circuits with device_circuits."
    )
    return (Notice("inconsistent_settings", message),)


def _is_counts(result: Mapping[Any, Any]) -> bool:
    return all(isinstance(count, Real) for count in result.values())


def _runs(result: Any, depth: int = 0) -> Iterator[Run]:
    """Qiskit's classes are told by their attributes, so that plain counts need no Qiskit."""
    if isinstance(result, Mapping):
        yield from saved_runs(result) if is_saved(result) else [Run(result)]
    elif hasattr(result, "num_bits"):
        for point, bits in enumerate(unpacked(result.array, result.num_bits)):
            yield Run(bits, point=point)
    elif hasattr(result, "join_data"):
        arrays = {name: a for name, a in result.data.items() if hasattr(a, "num_bits")}
        yield from sampled(
            {n: unpacked(a.array, a.num_bits) for n, a in arrays.items()}, result.metadata
        )
    elif hasattr(result, "results") and hasattr(result, "get_counts"):
        for index, experiment in enumerate(result.results):
            if not experiment.success or "counts" not in result.data(index):
                raise InputError(
                    f"circuit {index} gave no counts; its status: {experiment.status}."
                )
            header = experiment.header or {}
            named = registers(header.get("creg_sizes", []))
            yield Run(result.get_counts(index), named, tag_of(header.get("metadata")))
    elif callable(getattr(result, "result", None)):
        yield from _runs(result.result(), depth)
    elif (
        isinstance(result, Iterable)
        and not isinstance(result, str | bytes | np.ndarray)
        and depth < 20
    ):
        for item in result:
            yield from _runs(item, depth + 1)
    else:
        raise InputError(
            f"expected Qiskit's counts, BitArray, result or job, not a {type(result).__name__}."
        )
