"""What a Qiskit circuit prepares: on which qubits, and which state."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.sdks.optional import require
from torchqst.states.gates import Gate, prepared_state
from torchqst.tensor import PurifiedMPO

# Up to here Qiskit's own state vector is small, and it need not decompose any gate.
_MOST_DENSE_QUBITS = 16
_IDLE = ("barrier", "delay")


def logical_qubits(circuit: Any) -> list[int]:
    """Where the qubits that a circuit had before it was transpiled are at its end."""
    if circuit.layout is None:
        return list(range(circuit.num_qubits))
    return list(circuit.layout.final_index_layout())


def steps(circuit: Any, wires: Sequence[int] | None = None) -> Iterator[tuple[Any, list[int]]]:
    """Each operation with its qubits. Subcircuits and blocks are opened, but gates are not."""
    gate = require("qiskit.circuit", "qiskit").Gate
    place = dict(zip(circuit.qubits, wires or range(circuit.num_qubits), strict=True))
    for step in circuit.data:
        operation, qubits = step.operation, [place[qubit] for qubit in step.qubits]
        if step.name in _IDLE:
            continue
        if blocks := getattr(operation, "blocks", None):
            yield operation, qubits
            for block in blocks:
                yield from steps(block, qubits)
        elif isinstance(operation, gate) or getattr(operation, "definition", None) is None:
            yield operation, qubits
        else:
            yield from steps(operation.definition, qubits)


def checksum(circuit: Any, read: Sequence[int] = ()) -> int:
    """A number that tells circuits apart by their gates, and by the qubits that are `read`."""
    library = require("qiskit.circuit.library", "qiskit").get_standard_gate_name_mapping()
    total = zlib.crc32(str(list(read)).encode())
    for operation, qubits in steps(circuit):
        values = [] if hasattr(operation, "blocks") else getattr(operation, "params", [])
        parts = [v.tobytes() if isinstance(v, np.ndarray) else str(v) for v in values]
        name = operation.name
        # The name of a gate that was made from a circuit says nothing, and may be a counter.
        if name not in library and not values and getattr(operation, "definition", None):
            name = checksum(operation.definition)
        total = zlib.crc32(repr((name, qubits, parts)).encode(), total)
    return total


def circuit_state(circuit: Any) -> PurifiedMPO:
    """The state before the circuit's final measurements. Any other random step is refused."""
    qiskit, info = require("qiskit", "qiskit"), require("qiskit.quantum_info", "qiskit")
    if circuit.parameters:
        raise InputError("the circuit has free parameters. Bind them with assign_parameters.")
    sites = logical_qubits(circuit)
    plain = qiskit.QuantumCircuit(circuit.num_qubits)
    touched: set[int] = set()
    measured: set[int] = set()
    for operation, qubits in steps(circuit):
        if operation.name == "measure":
            measured.update(qubits)
        elif operation.name == "box" or (operation.name == "reset" and touched.isdisjoint(qubits)):
            continue
        elif not measured.isdisjoint(qubits):
            raise InputError(
                "the circuit contains a measure before its end, so it prepares no one pure state."
            )
        elif isinstance(operation, qiskit.circuit.Gate) or not hasattr(operation, "definition"):
            touched.update(qubits)
            plain.append(operation, qubits, copy=False)
        else:
            raise InputError(
                f"the circuit contains {operation.name}, so it prepares no one pure state. Pass "
                "its DensityMatrix instead."
            )
    if circuit.layout is None and len(sites) <= _MOST_DENSE_QUBITS:
        return PurifiedMPO.from_vector(info.Statevector(plain).reverse_qargs().data).normalize()
    plain = qiskit.transpile(plain, basis_gates=["u", "cx", "cz", "swap"], optimization_level=0)
    # The first qubit of a Qiskit gate is its least significant factor.
    gates = [Gate(gate.to_matrix(), tuple(qubits[::-1])) for gate, qubits in steps(plain)]
    return prepared_state(gates, sites)
