"""Measurements from Amazon Braket's task results: the SDK's objects, or their results.json."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.record import Record, Sites
from torchqst.io.schema import indices
from torchqst.io.sdks.shot_arrays import ReducedCounts, Settings, by_setting, join, shot_block
from torchqst.io.source import shown
from torchqst.io.symbols import cells
from torchqst.measurement import Counts


def counts_from_braket(
    results: Mapping[str, Any] | Iterable[Any],
    povm: Settings = None,
    *,
    qubits: Iterable[int] | None = None,
    sites: Sites = None,
    readout: Readout = None,
) -> Counts:
    """Measurements from one Braket result a setting, whatever the order of its measured qubits.

    Args:
        results: A dict from Pauli strings to results, or a list of results. Each is a task's
            result, or its results.json after `json.load`.
        povm: For a list, the POVM or one Pauli string a result.
        qubits: Braket's qubit for each site; by default the measured ones, ascending.
        sites: As in `read_measurements`.
        readout: As in `read_measurements`.

    Returns:
        The counts.

    Examples:
        >>> result = {"measurements": [[1, 0]], "measuredQubits": [5, 2]}
        >>> counts_from_braket({"XZ": result}).outcomes
        array([[0, 1]], dtype=uint8)
    """
    return to_record(results, povm, qubits).to_counts(sites=sites, confusion=as_confusion(readout))


def to_record(results: Any, povm: Settings, qubits: Iterable[int] | None) -> Record:
    listed, measured = by_setting(results, povm)
    found = [_shots(result, f"result {index}") for index, result in enumerate(listed)]
    if qubits is None:
        qubits = sorted({qubit for own, _ in found for qubit in own})
    chosen, blocks = indices("qubits", qubits), []
    for index, (own, (bits, counts)) in enumerate(found):
        for absent in sorted(set(chosen) - set(own))[:1]:
            raise InputError(
                f"result {index} has no bits of qubit {absent}. Braket does not measure a qubit "
                f"without gates: add circuit.i({absent})."
            )
        column = {qubit: place for place, qubit in enumerate(own)}
        blocks.append((bits[:, [column[qubit] for qubit in chosen]], counts))
    return replace(join(blocks, measured), notes=(f"site 0 is qubit {chosen[0]}",))


def count_qubits(results: list[Any]) -> int:
    return len({qubit for result in results for qubit in _shots(result, "a result")[0]})


def _shots(result: Any, name: str) -> tuple[list[int], ReducedCounts]:
    if isinstance(result, Mapping):
        qubits, shots = result.get("measuredQubits"), result.get("measurements")
    else:
        qubits, shots = (
            getattr(result, "measured_qubits", None),
            getattr(result, "measurements", None),
        )
    if qubits is None:
        raise InputError(f"{name} is no Braket result with shots, but {shown(result)}.")
    own = indices(f"the measured qubits of {name}", qubits)
    if isinstance(result, Mapping) and not shots:
        block = _from_probabilities(result, name)
    else:
        try:
            # The local simulator writes its bits as text.
            block = shot_block(np.array(shots, float), name)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"the measurements of {name} are not rows of bits.") from None
    if block[0].shape[1] != len(own):
        raise InputError(f"{name} has {block[0].shape[1]} bits a shot, but {len(own)} qubits.")
    return own, block


def _from_probabilities(result: Mapping[str, Any], name: str) -> ReducedCounts:
    """Some devices give the frequency of each outcome in place of the shots."""
    try:
        frequencies, shots = result["measurementProbabilities"], result["taskMetadata"]["shots"]
        counts = np.array(list(frequencies.values()), float) * float(shots)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{name} has neither measurements, nor probabilities and shots.") from None
    whole = counts.round()
    if not (0 < whole.sum() == shots < 2**53 and (abs(counts - whole) < 0.05).all()):
        raise InputError(
            f"the probabilities of {name} are no frequencies of {shown(shots)} shots. Mitigated "
            "results cannot be fitted."
        )
    return cells.parse_outcomes(list(frequencies), lambda _: name), whole.astype(np.int64)
