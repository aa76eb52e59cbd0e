"""Measurements from Qiskit's counts, BitArrays, backend results and Sampler results."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.calibration import Readout, as_confusion
from torchqst.io.record import Sites, indices
from torchqst.io.sdks.qiskit.circuits import REGISTER, TAG, fingerprint
from torchqst.io.sdks.shot_arrays import ReducedCounts, Settings, by_setting, join
from torchqst.io.source import shown
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.measurement import POVM, Counts, LocalPOVM
from torchqst.measurement.readout import estimate_confusion


@dataclass(frozen=True)
class _Run:
    """The shots of one circuit: counts by key, or bits (shots, clbits) with clbit 0 first."""

    shots: Mapping[Any, Any] | np.ndarray
    registers: dict[str, list[int]] = field(default_factory=dict)
    tag: Mapping[str, int] = field(default_factory=dict)


def counts_from_qiskit(
    results: Any,
    povm: Settings = None,
    *,
    register: str | None = None,
    clbits: Iterable[int] | None = None,
    sites: Sites = None,
    readout: Readout = None,
) -> Counts:
    """Measurements from Qiskit, in which clbit j is site j.

    Args:
        results: a job, a backend's or a Sampler's result, or a list of such results, counts or
            BitArrays, with one circuit a setting; or a dict from Pauli strings to any of these.
        povm: the POVM given to `measurement_circuits`, or one Pauli string a circuit. Such a
            string lists site 0 first, unlike Qiskit's own Pauli labels.
        register: the classical register that holds the sites, where there are several.
        clbits: the clbit of each site, counted within `register` or else over all registers.
        sites, readout: as in `read_measurements`.
    """
    if isinstance(results, Mapping) and not _is_counts(results):
        listed, measured = by_setting(results, povm)
        groups = [list(_runs(result)) for result in listed]
        runs = [run for group in groups for run in group]
        settings: list[int] | None = [i for i, group in enumerate(groups) for _ in group]
    else:
        runs, measured = by_setting(_runs(results), povm)
        settings = _tagged_settings(runs, measured)
    if isinstance(measured, POVM):
        if measured.base not in (2, 4):
            raise InputError(f"{measured.name} has {measured.base} outcomes a site, not 2 or 4.")
        n, base = measured.width, measured.base
    else:
        n, base = len("".join(measured[0].split())) if measured else 0, 2
    blocks = _blocks(runs, n * base // 2, base, register, clbits)
    return join(blocks, measured, settings).to_counts(sites=sites, confusion=as_confusion(readout))


def readout_from_qiskit(
    results: Any, *, register: str | None = None, clbits: Iterable[int] | None = None
) -> np.ndarray:
    """Confusion matrices [site, prepared, outcome] from the results of `calibration_circuits`."""
    runs = list(_runs(results))
    levels = [run.tag.get("prepared", -1 if run.tag else i) for i, run in enumerate(runs)]
    if set(levels) not in ({0, 1}, {0, 1, 2, 3}):
        raise InputError(
            f"expected the results of the 2 or 4 calibration circuits, found {len(runs)} others."
        )
    blocks = _blocks(runs, None, len(set(levels)), register, clbits)
    if len({outcomes.shape[1] for outcomes, _ in blocks}) > 1:
        raise InputError("every calibration circuit needs shots, and all of the same clbits.")
    prepared = [np.full_like(block[0], level) for block, level in zip(blocks, levels, strict=True)]
    outcomes, counts = map(np.concatenate, zip(*blocks, strict=True))
    return estimate_confusion(np.concatenate(prepared), outcomes, counts)


def _tagged_settings(runs: list[_Run], povm: POVM | list[str]) -> list[int] | None:
    """Each run's setting, where its circuit's metadata came back: the order is then free."""
    if any("prepared" in run.tag for run in runs):
        raise InputError(
            "some results are of calibration circuits. Give those to readout_from_qiskit."
        )
    if not isinstance(povm, LocalPOVM) or not runs or not all(run.tag for run in runs):
        return None
    if {run.tag["povm"] for run in runs} != {fingerprint(povm)}:
        raise InputError(
            "the circuits were made for another POVM. Pass the one that measurement_circuits was "
            "given, with the same seed."
        )
    return [run.tag["setting"] for run in runs]


def _is_counts(result: Mapping[Any, Any]) -> bool:
    return all(isinstance(count, Real) for count in result.values())


def _runs(result: Any) -> Iterator[_Run]:
    """Qiskit's classes are told by their attributes, so that plain counts need no Qiskit."""
    if isinstance(result, Mapping):
        yield _Run(result)
    elif hasattr(result, "num_bits"):
        yield from map(_Run, _bits(result))
    elif hasattr(result, "join_data"):
        arrays = {name: a for name, a in result.data.items() if hasattr(a, "num_bits")}
        if not arrays:
            raise InputError("a Sampler result holds no bits. Did its circuit measure anything?")
        registers = _registers((name, array.num_bits) for name, array in arrays.items())
        tag = (result.metadata.get("circuit_metadata") or {}).get(TAG, {})
        for bits in np.concatenate([_bits(array) for array in arrays.values()], axis=2):
            yield _Run(bits, registers, tag)
    elif hasattr(result, "results") and hasattr(result, "get_counts"):
        for index, experiment in enumerate(result.results):
            if not experiment.success or "counts" not in result.data(index):
                raise InputError(
                    f"circuit {index} gave no counts; its status: {experiment.status}."
                )
            header = experiment.header or {}
            tag = (header.get("metadata") or {}).get(TAG, {})
            yield _Run(result.get_counts(index), _registers(header.get("creg_sizes", [])), tag)
    elif callable(getattr(result, "result", None)):
        yield from _runs(result.result())
    elif isinstance(result, Iterable) and not isinstance(result, str | bytes | np.ndarray):
        for item in result:
            yield from _runs(item)
    else:
        raise InputError(
            f"expected Qiskit's counts, BitArray, result or job, not a {type(result).__name__}."
        )


def _bits(array: Any) -> np.ndarray:
    """A BitArray as (parameter values, shots, clbits), clbit 0 first."""
    bits = np.unpackbits(array.array[..., ::-1], axis=-1, count=array.num_bits, bitorder="little")
    return bits.reshape(array.size, array.num_shots, array.num_bits)


def _registers(sizes: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    registers, start = {}, 0
    for name, size in sizes:
        registers[name], start = list(range(start, start + size)), start + size
    return registers


def _blocks(
    runs: list[_Run], width: int | None, base: int, register: str | None, clbits: Any
) -> list[ReducedCounts]:
    """The outcomes of each run, from `width` clbits."""
    clbits = None if clbits is None else indices("clbits", clbits)
    blocks = []
    for index, run in enumerate(runs):
        name, chosen = register, clbits
        if register is None and clbits is None and REGISTER in run.registers:
            name = REGISTER
        if name is not None:
            if name not in run.registers:
                raise InputError(
                    f"result {index} names the registers {list(run.registers)}, not {shown(name)}. "
                    "With plain counts or a BitArray, use clbits=."
                )
            own = run.registers[name]
            chosen = (
                own if clbits is None else [own[i] for i in indices("clbits", clbits, len(own))]
            )
        if isinstance(run.shots, Mapping):
            bits, counts = keyed_block(run.shots, f"result {index}", width, chosen)
        else:
            bits, counts = run.shots, np.ones(len(run.shots), int)
            if chosen is not None:
                bits = bits[:, indices("clbits", chosen, bits.shape[1])]
        if len(bits) and (width not in (None, bits.shape[1]) or bits.shape[1] % (base // 2)):
            raise InputError(
                f"result {index} has {bits.shape[1]} clbits, but the measurement takes "
                f"{width or 'two a site'}. Choose them with register= or clbits=."
            )
        blocks.append((bits[:, ::2] + 2 * bits[:, 1::2] if base == 4 else bits, counts))
    return blocks


def keyed_block(
    counts: Mapping[Any, Any], name: str, width: int | None, clbits: list[int] | None
) -> ReducedCounts:
    """Bits (rows, n) and their counts, from counts whose keys are Qiskit's or integers."""
    for key, count in counts.items():
        if (
            isinstance(count, bool)
            or not isinstance(count, Real)
            or not 0 <= float(count) < 2**53
            or count % 1
        ):
            raise InputError(
                f"{name}: {shown(key)} has the count {shown(count)}. Give whole numbers of shots, "
                "not probabilities or mitigated values."
            )
    if not counts:
        return np.zeros((0, 0), np.uint8), np.zeros(0, int)
    keys = [hex(key) if isinstance(key, Integral) else str(key) for key in counts]
    return parse_keys(keys, lambda _: name, width, clbits), np.array(
        list(counts.values()), np.int64
    )
