"""Writes braket_programs.json.gz: random circuits, with the states and shots of Braket's simulator.

Braket and Hydra need different versions of ANTLR, so run this in an environment of its own, with
amazon-braket-sdk and without torchqst. The stored file is from version 1.127.5.

That version's simulator gets some modified gates wrong: `pow(2) @ cnot` is not the identity in it.
So the circuits with modifiers have the state of `to_unitary`, and no shots.
"""

import gzip
import inspect
import json
from pathlib import Path

import numpy as np


def random_circuit(rng, qubits, *, modified):
    """Every gate of Braket's once, in a random order, and if `modified` with controls or powers."""
    from braket.circuits import Circuit, Gate, Instruction

    circuit = Circuit()
    for qubit in qubits:
        circuit.u(qubit, *rng.uniform(0.4, 2.6, 3))
    names = [
        name for name in dir(Gate) if name[0].isupper() and name not in ("PulseGate", "GPhase")
    ]
    for name in rng.permutation(names):
        kind = getattr(Gate, name)
        if name == "Unitary":
            gate = kind(np.linalg.qr(rng.normal(size=(4, 4, 2)) @ [1, 1j])[0])
        else:
            gate = kind(*rng.uniform(-3, 3, len(inspect.signature(kind).parameters)).tolist())
        *own, control = rng.choice(qubits, gate.qubit_count + 1, replace=False).tolist()
        modifiers = [{"control": control, "control_state": int(rng.integers(2))}, {"power": -2}]
        chosen = modifiers[rng.integers(2)] if modified and name != "Unitary" else {}
        circuit.add_instruction(Instruction(gate, own, **chosen))
    return circuit.v(qubits[0], power=0.3).gphase(0.7, control=qubits[1])


def main():
    from braket.devices import LocalSimulator

    programs = []
    for seed in range(9):
        rng, modified = np.random.default_rng(seed), seed >= 6
        qubits = [0, 1, 2, 3] if seed % 2 or modified else [0, 2, 3, 6]
        circuit, program = random_circuit(rng, qubits, modified=modified), {}
        if modified:
            vector = circuit.to_unitary()[:, 0]
        else:
            vector = LocalSimulator().run(circuit.copy().state_vector()).result().values[0]
            if seed < 4:
                circuit.measure(rng.permutation(qubits).tolist())
            result = LocalSimulator().run(circuit, shots=2000).result()
            program["measuredQubits"] = result.measured_qubits
            program["measurements"] = result.measurements.tolist()
        program["source"] = circuit.to_ir("OPENQASM").source
        programs.append(program | {"vector": np.c_[vector.real, vector.imag].tolist()})
    packed = gzip.compress(json.dumps(programs).encode(), mtime=0)
    Path(__file__).with_name("braket_programs.json.gz").write_bytes(packed)


if __name__ == "__main__":
    main()
