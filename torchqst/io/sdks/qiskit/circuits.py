"""The Qiskit circuits that take the data: one a setting, and those that calibrate the readout.

Site j is read into clbit j of the register `qst`. With four outcomes a site it is read into
clbits 2j (the qubit) and 2j + 1 (its ancilla), and the outcome is qubit + 2·ancilla.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.record import indices, is_ideal_pauli
from torchqst.io.sdks.optional import require
from torchqst.measurement import POVM, LocalPOVM

REGISTER = "qst"
#: The key of a circuit's metadata, which Qiskit hands on to its result.
TAG = "torchqst"


def measurement_circuits(
    circuit: Any,
    povm: POVM,
    *,
    qubits: Iterable[int] | None = None,
    ancillas: Iterable[int] | None = None,
) -> list[Any]:
    """`circuit` followed by the measurement of each setting of `povm`.

    Pauli bases and other local bases need one rotation a qubit. The local SIC-POVM, like any with
    four effects of rank 1, needs one two-qubit gate and one ancilla a qubit.

    Args:
        qubits: the circuit's qubit for each site; by default all, in order.
        ancillas: idle qubits of the circuit, one a site; by default new ones are appended.
    """
    template, wires, povm = _prepare(circuit, povm, qubits, ancillas)
    unitaries = None if is_ideal_pauli(povm) else _unitaries(povm)
    circuits, mark = [], fingerprint(povm)
    for setting, choice in enumerate(povm.choices):
        measured = template.copy(name=f"{circuit.name}_setting_{setting}")
        measured.barrier()
        for site, basis in enumerate(choice):
            if unitaries is not None:
                measured.unitary(unitaries[site, basis], wires[site])
            elif basis < 2:
                if basis == 1:
                    measured.sdg(wires[site])
                measured.h(wires[site])
        circuits.append(_read(measured, wires, {"setting": setting, "povm": mark}))
    return circuits


def calibration_circuits(
    circuit: Any,
    povm: POVM,
    *,
    qubits: Iterable[int] | None = None,
    ancillas: Iterable[int] | None = None,
) -> list[Any]:
    """One circuit an outcome, which prepares that outcome on every site and reads it.

    Given the arguments of `measurement_circuits`, they read the same qubits.
    """
    template, wires, povm = _prepare(circuit, povm, qubits, ancillas)
    circuits = []
    for level in range(povm.base):
        prepared = template.copy_empty_like(name=f"calibration_{level}", vars_mode="drop")
        for bit in range(povm.base // 2):
            if level >> bit & 1:
                prepared.x([site[bit] for site in wires])
        circuits.append(_read(prepared, wires, {"prepared": level}))
    return circuits


def fingerprint(povm: LocalPOVM) -> int:
    """A checksum of the settings, to notice results that are read with another random draw.

    It leaves the effects out: they may differ by rounding, or by readout error.
    """
    return zlib.crc32(povm.choices.astype("<u4", order="C").tobytes(), povm.base)


def _prepare(
    circuit: Any, povm: POVM, qubits: Iterable[int] | None, ancillas: Iterable[int] | None
) -> tuple[Any, list[list[int]], LocalPOVM]:
    """A copy of the circuit with the registers that it needs, and the qubits of each site."""
    qiskit = require("qiskit", "qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise InputError(f"expected a QuantumCircuit, not a {type(circuit).__name__}.")
    if not isinstance(povm, LocalPOVM) or povm.d != 2 or povm.base not in (2, 4):
        raise InputError(
            "circuits are made for local POVMs on qubits with 2 or 4 outcomes a site, such as "
            "povms.pauli(n), povms.local_haar(n) and povms.local_sic(n)."
        )
    size = circuit.num_qubits
    chosen = indices("qubits", range(size) if qubits is None else qubits, size)
    if len(chosen) != povm.n:
        raise InputError(
            f"the POVM has {povm.n} sites, but {len(chosen)} qubits would be measured. Name one "
            "qubit a site with qubits=."
        )
    last = {
        circuit.find_bit(qubit).index: step.name
        for step in circuit.data
        if step.name not in ("barrier", "delay")
        for qubit in step.qubits
    }
    if any(last.get(qubit) == "measure" for qubit in chosen) or any(
        register.name == REGISTER for register in circuit.cregs
    ):
        raise InputError(
            "the circuit ends in measurements, which would destroy the state. Call "
            "circuit.remove_final_measurements() first."
        )
    template, wires = circuit.copy(), [[qubit] for qubit in chosen]
    if povm.base == 4:
        if ancillas is None:
            template.add_register(qiskit.QuantumRegister(povm.n, f"{REGISTER}_ancilla"))
            ancillas = range(size, size + povm.n)
        spare = indices("ancillas", ancillas, template.num_qubits)
        if len(spare) != povm.n or set(spare) & {*chosen, *last}:
            raise InputError(f"ancillas must be {povm.n} qubits that are not otherwise used.")
        wires = [list(pair) for pair in zip(chosen, spare, strict=True)]
    elif ancillas is not None:
        raise InputError(f"a measurement in {povm.name} needs no ancillas. Leave them out.")
    template.add_register(qiskit.ClassicalRegister(povm.n * povm.base // 2, REGISTER))
    return template, wires, povm


def _read(circuit: Any, wires: list[list[int]], tag: dict[str, int]) -> Any:
    circuit.measure([qubit for site in wires for qubit in site], circuit.cregs[-1])
    circuit.metadata = {**circuit.metadata, TAG: tag}
    return circuit


def _unitaries(povm: LocalPOVM) -> np.ndarray:
    """Naimark's dilation, (n, bases, outcomes, outcomes): for E_o = |v⟩⟨v|, row o begins ⟨v|."""
    values, vectors = np.linalg.eigh(povm.effects)
    if values[..., 0].max() > 1e-5:
        raise InputError(
            "circuits are made for effects of rank 1. Pass the ideal POVM here, and the readout "
            "error when reading the results."
        )
    isometries = vectors[..., 1].conj() * np.sqrt(values[..., 1:].clip(0))
    # The SVD completes the isometry, and removes the rounding of effects typed with few digits.
    left, _, right = np.linalg.svd(isometries)
    return np.concatenate([left[..., :2] @ right, left[..., 2:]], axis=-1)
