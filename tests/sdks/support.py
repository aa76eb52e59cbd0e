"""What the tests of this folder share."""

from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.quantum_info import DensityMatrix, Statevector, state_fidelity
from qiskit_aer import AerSimulator

import torchqst as qst
from torchqst import io

FILES = Path(__file__).with_name("files")


def scrambler(n=3, *registers, seed=5):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(QuantumRegister(n), *registers)
    for qubit in range(n):
        circuit.u(*rng.uniform(0.4, 2.6, 3), qubit)
    for qubit in range(n - 1):
        circuit.cx(qubit, qubit + 1)
        circuit.u(*rng.uniform(0.4, 2.6, 3), qubit)
    return circuit


def aer(**options):
    return AerSimulator(seed_simulator=1, max_parallel_threads=1, **options)


def fidelity(data, circuit):
    """By Qiskit's own function, in its own qubit order."""
    return state_fidelity(io.to_qiskit(qst.reconstruct(data).state), Statevector(circuit))


def big_endian(state):
    return DensityMatrix(state).reverse_qargs().data
