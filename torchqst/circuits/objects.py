"""The circuit objects of Qiskit, Cirq and PennyLane as a `Circuit`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from torchqst.circuits.builder import Builder
from torchqst.circuits.gates import Gate
from torchqst.circuits.value import Circuit
from torchqst.errors import InputError, require, shown


def _gate(name: str, qubits: Sequence[int], matrix: Any, values: Sequence[Any]) -> Gate:
    parameters = tuple(float(value) for value in values if isinstance(value, Real))
    if not np.isfinite(matrix := np.asarray(matrix, complex)).all():
        raise InputError(f"the gate {shown(name)} holds NaN or infinity.")
    return Gate(name, tuple(qubits), matrix, parameters)


def _no_gate(step: object) -> InputError:
    return InputError(f"the circuit contains {shown(step)}, which is no gate. Give its matrix.")


def logical_qubits(circuit: Any) -> list[int]:
    """Where the qubits that a Qiskit circuit had before it was transpiled are at its end."""
    layout = circuit.layout
    return list(range(circuit.num_qubits) if layout is None else layout.final_index_layout())


def qiskit_steps(
    circuit: Any, qubits: Sequence[int] = (), clbits: Sequence[int] = ()
) -> Iterator[tuple[Any, list[int], list[int]]]:
    """Each operation with its qubits and clbits. Subcircuits and blocks are opened, gates not."""
    gate = require("qiskit.circuit", "qiskit").Gate
    place = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    place |= zip(circuit.clbits, clbits or range(circuit.num_clbits), strict=True)
    for step in circuit.data:
        operation, own = (
            step.operation,
            [[place[b] for b in bits] for bits in (step.qubits, step.clbits)],
        )
        inner = None if isinstance(operation, gate) else getattr(operation, "definition", None)
        if inner is None and step.name != "delay":
            yield operation, own[0], own[1]
        for block in getattr(operation, "blocks", ()) if inner is None else [inner]:
            yield from qiskit_steps(block, *own)


def from_qiskit(circuit: Any) -> Circuit:
    qiskit, steps = require("qiskit", "qiskit"), Builder()
    if circuit.parameters:
        raise InputError("the circuit has free parameters. Bind them with assign_parameters.")
    # A wide matrix is quick to apply to a short vector, and slow to apply to an MPS.
    widest = 12 if circuit.num_qubits <= 16 else 5

    def add(operation: Any, qubits: list[int]) -> None:
        if len(qubits) <= widest and hasattr(operation, "to_matrix"):
            with suppress(qiskit.circuit.CircuitError):  # a gate that was made from a circuit
                matrix, values = operation.to_matrix(), getattr(operation, "params", ())
                # The first qubit of a Qiskit gate is its least significant factor.
                return steps.add(_gate(operation.name, qubits[::-1], matrix, values))
        if (inner := getattr(operation, "definition", None)) is None:
            inner = qiskit.QuantumCircuit(len(qubits))
            inner.append(operation, inner.qubits)
            options = {"optimization_level": 0, "qubits_initially_zero": False}
            try:
                inner = qiskit.transpile(inner, basis_gates=["u", "cx", "swap"], **options)
            except qiskit.QiskitError:
                raise _no_gate(operation.name) from None
        return run(inner, qubits)

    def run(block: Any, wires: Sequence[int]) -> None:
        for operation, qubits, clbits in qiskit_steps(block, wires):
            if operation.name == "measure":
                steps.measure(qubits, clbits)
            elif operation.name in ("reset", "barrier"):
                getattr(steps, operation.name)(qubits)
            elif isinstance(operation, qiskit.circuit.Gate) or not hasattr(operation, "definition"):
                add(operation, qubits)
            elif operation.name != "box":
                raise _no_gate(operation.name)

    run(circuit, qubits := range(circuit.num_qubits))
    if circuit.layout is not None or steps.looks_transpiled(qubits):
        steps.check_barriers("give circuit.remove_final_measurements(inplace=False)")
    return steps.circuit(qubits, steps.by_bit(), logical_qubits(circuit))


def from_cirq(circuit: Any) -> Circuit:
    """The qubits are numbered as Cirq sorts them."""
    cirq, steps = require("cirq", "cirq"), Builder()
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"expected a cirq.Circuit, not a {type(circuit).__name__}.")
    if cirq.is_parameterized(circuit):
        raise InputError("the circuit has free parameters. Bind them with resolve_parameters.")
    number = {qubit: index for index, qubit in enumerate(sorted(circuit.all_qubits()))}
    if any(qubit.dimension != 2 for qubit in number):
        raise InputError("circuits are simulated on qubits only. Give the state's vector.")
    measurement = cirq.MeasurementGate | cirq.PauliMeasurementGate

    def is_plain(step: Any) -> bool:
        return isinstance(step.gate, measurement) or (
            len(step.qubits) <= 3 and cirq.has_unitary(step)
        )

    keys: dict[str, list[int]] = {}
    for step in cirq.decompose(circuit, keep=is_plain, on_stuck_raise=None):
        gate, qubits = step.gate, [number[qubit] for qubit in step.qubits]
        if any(getattr(gate, "invert_mask", ())):
            raise InputError(
                "a measurement inverts its bits. Write that as gates, or leave it out."
            )
        if isinstance(gate, measurement):
            steps.measure(qubits)
            keys.setdefault(str(gate.key), []).extend(qubits)
        elif isinstance(gate, cirq.ResetChannel):
            steps.reset(qubits)
        elif not cirq.has_unitary(step) or len(qubits) > 8:
            raise _no_gate(str(step))
        elif not isinstance(gate, cirq.WaitGate):
            name = re.split(r"\W", str(gate))[0].lower() or "unitary"
            steps.add(_gate(name, qubits, cirq.unitary(step), [getattr(gate, "exponent", None)]))
    return steps.by_key(range(len(number)), keys)


def from_pennylane(source: Any) -> Circuit:
    """A QNode or a tape. The qubits are numbered as the factors of `qml.state()` are."""
    qml, steps, tape = require("pennylane", "pennylane"), Builder(), source
    try:
        if not isinstance(source, qml.tape.QuantumScript):
            tape = qml.workflow.construct_tape(source, level="user")()
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"expected a tape, or a QNode that takes no arguments ({error}). Give one such as "
            "qml.QNode(lambda: node.func(*arguments), node.device)."
        ) from error
    if tape.batch_size is not None:
        raise InputError("the circuit has a batch of parameter values. Give it one value each.")
    if wires := getattr(getattr(source, "device", None), "wires", None):
        number = {wire: index for index, wire in enumerate(wires)}
    else:
        number = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
    declared = range(len(number))
    pending = qml.transforms.convert_to_numpy_parameters(tape)[0][0].operations[::-1]
    while pending:
        step = pending.pop()
        if step.has_matrix and (len(step.wires) <= 3 or not step.has_decomposition):
            qubits = [number.setdefault(wire, len(number)) for wire in step.wires]
            values = [np.asarray(value)[()] for value in step.data]
            steps.add(_gate(step.name.lower(), qubits, step.matrix(), values))
        elif step.has_decomposition:
            with qml.QueuingManager.stop_recording():
                pending += step.decomposition()[::-1]
        else:
            raise _no_gate(step.name)
    read = qml.wires.Wires.all_wires([each.wires for each in tape.measurements if each.obs is None])
    measured = [number.setdefault(wire, len(number)) for wire in read]
    return steps.circuit(range(len(number)), measured, declared)
