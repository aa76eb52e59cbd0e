"""A shallow 40-qubit Qiskit circuit, measured with readout error, back to its state.

Aer's matrix-product-state simulator stands in for the device. The same shots are fitted with and
without a readout calibration. Needs the `qiskit` extra; docs/sdks.md walks through it.
"""

import argparse

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

import torchqst as qst
from torchqst import io


def shallow_circuit(n: int, rng: np.random.Generator) -> QuantumCircuit:
    """Random rotations around two layers of CZ gates, which join every pair of neighbours."""
    circuit = QuantumCircuit(n)
    for first in (0, 1, None):
        for qubit in range(n):
            circuit.u(*rng.uniform(0, 2 * np.pi, 3), qubit)
        if first is not None:
            circuit.cz(range(first, n - 1, 2), range(first + 1, n, 2))
    return circuit


def faulty_device(n: int, rng: np.random.Generator) -> AerSimulator:
    """Each qubit misreads 0 in 0.5% to 2% of the shots, and 1 in 2% to 5%."""
    noise = NoiseModel()
    for qubit in range(n):
        up, down = rng.uniform(0.005, 0.02), rng.uniform(0.02, 0.05)
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(method="matrix_product_state", noise_model=noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=40)
    parser.add_argument("--shots", type=int, default=2000, help="in each of the 27 bases")
    parser.add_argument("--calibration-shots", type=int, default=50_000, help="of all 0 and all 1")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    circuit, device = shallow_circuit(args.qubits, rng), faulty_device(args.qubits, rng)

    def run(circuits: list[QuantumCircuit], shots: int) -> object:
        return device.run(circuits, shots=shots, seed_simulator=int(rng.integers(2**31))).result()

    povm = qst.povms.pauli(args.qubits, bases="periodic", period=3)
    circuits = io.device_circuits(circuit, povm, device)
    results = run(circuits.measurement, args.shots)
    calibration = run(circuits.calibration, args.calibration_shots)
    confusion = io.readout_from_qiskit(calibration)

    target = io.state_from_qiskit(circuit)
    print(io.counts_from_qiskit(results, povm))
    for label, readout in (("with calibration", confusion), ("without", None)):
        data = io.counts_from_qiskit(results, povm, readout=readout)
        state = qst.reconstruct(data, seed=args.seed).state
        # For a pure target, tr(ρ·target) is the fidelity.
        print(f"fidelity {label}: {state.inner(target):.3f}")


if __name__ == "__main__":
    main()
