"""The shots of each circuit in Qiskit's results, and the clbits that hold the sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.schema import indices
from torchqst.io.sdks.qiskit.circuits import REGISTER, TAG
from torchqst.io.sdks.shot_arrays import ReducedCounts
from torchqst.io.source import shown
from torchqst.io.symbols.qiskit_keys import parse_keys


@dataclass(frozen=True)
class Run:
    """The shots of one circuit: counts by key, or bits (shots, clbits) with clbit 0 first."""

    shots: Mapping[Any, Any] | np.ndarray
    registers: dict[str, list[int]] = field(default_factory=dict)
    tag: Mapping[str, Any] = field(default_factory=dict)
    #: Which point of a Sampler's parameter sweep it is.
    point: int = 0
    #: False where the source does not keep the registers in the circuit's order.
    ordered: bool = True
    #: How often each row of bits came, if not once.
    counts: np.ndarray | None = None


def tag_of(metadata: Any) -> Mapping[str, Any]:
    """What `measurement_circuits` or `calibration_circuits` wrote into a circuit's metadata."""
    tag = metadata.get(TAG, {}) if isinstance(metadata, Mapping) else {}
    if not (
        isinstance(tag, Mapping)
        and (not tag or "prepared" in tag or {"setting", "povm"} <= set(tag))
        and all(
            isinstance(value, str) if key == "basis" else type(value) is int and 0 <= value < 2**32
            for key, value in tag.items()
        )
    ):
        raise InputError(f"the metadata '{TAG}' of a circuit is damaged: {shown(tag)}.")
    return tag


def sampled(bits: Mapping[str, np.ndarray], metadata: Any, *, ordered: bool = True) -> list[Run]:
    """One run for each parameter value of a Sampler, from each register's `unpacked` bits."""
    if not bits:
        raise InputError("a Sampler result holds no bits. Did its circuit measure anything?")
    named = registers((name, array.shape[2]) for name, array in bits.items())
    tag = tag_of((metadata or {}).get("circuit_metadata"))
    joined = np.concatenate(list(bits.values()), axis=2)
    return [Run(shots, named, tag, point, ordered) for point, shots in enumerate(joined)]


def unpacked(packed: np.ndarray, size: int) -> np.ndarray:
    """The bytes of a BitArray as bits (parameter values, shots, clbits), clbit 0 first."""
    bits = np.unpackbits(packed[..., ::-1], axis=-1, count=size, bitorder="little")
    return bits.reshape(int(np.prod(packed.shape[:-2])), packed.shape[-2], size)


def registers(sizes: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    named, start = {}, 0
    for name, size in sizes:
        named[name], start = list(range(start, start + size)), start + size
    return named


def chosen_clbits(run: Run, register: str | None, clbits: list[int] | None) -> list[int] | None:
    """The clbit of each site, counted over all registers; None for all clbits in order."""
    if register is None and clbits is None and REGISTER in run.registers:
        register = REGISTER
    if register is None:
        if not run.ordered and len(run.registers) > 1:
            raise InputError(
                f"the results have the registers {shown(list(run.registers))}, in no known order. "
                "Name that of the sites with register= (in a command, data.key)."
            )
        return clbits
    if register not in run.registers:
        raise InputError(
            f"the results name the registers {shown(list(run.registers))}, not {shown(register)}. "
            "With plain counts or a BitArray, use clbits=."
        )
    own = run.registers[register]
    return own if clbits is None else [own[i] for i in indices("clbits", clbits, len(own))]


def retagged(run: Run, register: str | None, clbits: list[int] | None) -> Run:
    """The run with the basis of the chosen clbits in its tag, if those are not just `qst`."""
    own, chosen = run.registers.get(REGISTER, []), chosen_clbits(run, register, clbits)
    if not run.tag or chosen in (None, own):
        return run
    letters = dict(zip(own, run.tag.get("basis", ""), strict=False))
    if not set(chosen or ()) <= set(letters):
        return replace(run, tag={})
    basis = "".join(letters[clbit] for clbit in chosen or ())
    return replace(run, tag={**run.tag, "basis": basis, "povm": 0})


def blocks(
    runs: list[Run], width: int | None, base: int, register: str | None, clbits: list[int] | None
) -> list[ReducedCounts]:
    """The outcomes of each run, from `width` clbits."""
    found = []
    for index, run in enumerate(runs):
        chosen = chosen_clbits(run, register, clbits)
        if isinstance(run.shots, Mapping):
            bits, counts = keyed_block(run.shots, f"result {index}", width, chosen)
        else:
            bits = run.shots
            counts = np.ones(len(bits), int) if run.counts is None else run.counts
            if chosen is not None:
                bits = bits[:, indices("clbits", chosen, bits.shape[1])]
        if len(bits) and (width not in (None, bits.shape[1]) or bits.shape[1] % (base // 2)):
            raise InputError(
                f"result {index} has {bits.shape[1]} clbits, but the measurement takes "
                f"{width or 'two a site'}. Choose them with register= or clbits= (in a command, "
                "data.key or data.clbits)."
            )
        found.append((bits[:, ::2] + 2 * bits[:, 1::2] if base == 4 else bits, counts))
    return found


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
