"""The real PennyLane, Cirq, QuTiP and quimb, on complex states without symmetries."""

import itertools
import subprocess
import sys

import cirq
import numpy as np
import pennylane as qml
import pytest
import quimb.tensor as qtn
import qutip

from tests import dense
from tests.io.support import fidelity, tally
from torchqst import io, states
from torchqst.errors import InputError

ANGLES = np.random.default_rng(3).uniform(0.4, 2.6, (2, 3, 2))
BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]


def assert_recovered(data, vector):
    mirrored = vector.reshape(2, 2, 2).T.ravel()
    assert max(abs(np.vdot(vector, wrong)) ** 2 for wrong in (mirrored, vector.conj())) < 0.8
    assert fidelity(data, vector) > 0.98


def test_pennylane():
    def circuit(measurement):
        for layer in ANGLES:
            for wire, (x, z) in enumerate(layer):
                qml.RX(x, wire)
                qml.RZ(z, wire)
            qml.CNOT([0, 1])
            qml.CNOT([1, 2])
        return measurement()

    node = qml.QNode(circuit, qml.device("default.qubit", wires=3, seed=1))
    bits, recipes = qml.set_shots(node, 15_000)(lambda: qml.classical_shadow(range(3), seed=2))
    assert_recovered(io.counts_from_pennylane(bits, recipes), node(qml.state))
    with pytest.raises(InputError, match="bits come first"):
        io.counts_from_pennylane(recipes, bits)


def test_cirq():
    qubits, circuit = cirq.LineQubit.range(3), cirq.Circuit()
    for layer in ANGLES:
        for qubit, (x, z) in zip(qubits, layer, strict=True):
            circuit.append([cirq.rx(x)(qubit), cirq.rz(z)(qubit)])
        circuit.append([cirq.CNOT(*qubits[:2]), cirq.CNOT(*qubits[1:])])
    # Cirq's own Pauli measurements, so that the sign of Y is Cirq's.
    circuits = [
        circuit
        + [
            cirq.measure_single_paulistring(getattr(cirq, letter)(qubit), key=f"q{qubit.x}")
            for letter, qubit in zip(basis, qubits, strict=True)
        ]
        for basis in BASES
    ]
    circuits = [cirq.Circuit(cirq.decompose(c, keep=is_elementary)) for c in circuits]
    circuits = [cirq.drop_empty_moments(without_undoing(c)) for c in circuits]
    results = cirq.Simulator(seed=1).run_batch(circuits, repetitions=600)
    data = io.counts_from_cirq(results, BASES, keys=["q0", "q1", "q2"])
    assert_recovered(data, circuit.final_state_vector(qubit_order=qubits))
    with pytest.raises(InputError, match="keys="):
        io.counts_from_cirq(results, BASES)


def is_elementary(operation):
    return not isinstance(operation.gate, cirq.PauliMeasurementGate)


def without_undoing(circuit):
    """Rotating back after a measurement would make Cirq simulate every shot anew."""
    measured, kept = set(), []
    for operation in circuit.all_operations():
        if measured.isdisjoint(operation.qubits):
            kept.append(operation)
        if cirq.is_measurement(operation):
            measured.update(operation.qubits)
    return cirq.Circuit(kept)


def test_cirq_with_one_key_lists_the_first_measured_qubit_first():
    a, b, c = cirq.LineQubit.range(3)
    result = cirq.Simulator().run(cirq.Circuit(cirq.X(c), cirq.measure(c, a, b)), repetitions=3)
    assert tally(io.counts_from_cirq({"ZZZ": result})) == {("ZZZ", "100"): 3}


def test_arrays_with_unequal_and_zero_shots():
    shots = [np.array([[0, 1], [0, 1]]), [], [[True, True]], [[0.0, 1.0]]]
    data = io.counts_from_arrays(shots, ["XZ", "YY", "ZY", "XZ"], sites=[1, 0])
    assert tally(data) == {("ZX", "10"): 3, ("YZ", "11"): 1}
    for array, message in {
        ((1, -1),): "eigenvalues",
        ((0, 1, 1),): "shape",
        ((0, 2),): "0 or 1",
    }.items():
        with pytest.raises(InputError, match=f"result 0.*{message}"):
            io.counts_from_arrays({"XZ": array})


@pytest.mark.parametrize(("n", "d"), [(1, 2), (3, 2), (2, 3)])
def test_exports_round_trip(n, d):
    state = states.random_mpdo(n, d, kraus=2)
    rho, qobj, mpo = dense.matrix(state), io.to_qutip(state), io.to_quimb(state)
    assert np.allclose(io.to_numpy(state), rho) and np.allclose(mpo.to_dense(), rho)
    assert np.allclose(qobj.ptrace(0).full(), dense.partial_trace(rho, [0], d))
    for back in (
        io.state_from_numpy(rho, d=d),
        io.state_from_qutip(qobj),
        io.state_from_quimb(mpo),
    ):
        assert np.allclose(dense.matrix(back), rho)


def test_pure_targets():
    mps = qtn.MPS_rand_state(5, 3, dtype="complex128", seed=0)
    vector = np.asarray(mps.to_dense()).ravel()
    ket = qutip.Qobj(vector, dims=[[2] * 5, [1] * 5])
    for state in (io.state_from_quimb(3 * mps), io.state_from_qutip(ket)):
        assert np.allclose(dense.matrix(state), np.outer(vector, vector.conj()))
    with pytest.raises(InputError, match="open chain"):
        io.state_from_quimb(qtn.MPS_rand_state(5, 2, cyclic=True, seed=0))


def test_a_long_chain_goes_to_quimb_but_not_to_a_matrix():
    state = states.random_mpdo(60)
    assert io.state_from_quimb(io.to_quimb(state)).relative_error(state) < 1e-10
    for export in (io.to_numpy, io.to_qutip):
        with pytest.raises(InputError, match="limit"):
            export(state)


def test_no_sdk_is_imported_until_it_is_needed():
    script = """
import sys
sys.modules.update(dict.fromkeys(["qiskit", "qiskit_aer", "pennylane", "cirq", "qutip", "quimb"]))
from torchqst import io, states
print(io.counts_from_qiskit({"XZ": {"01": 3}}).outcomes)
io.to_qutip(states.ghz(2))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "[[1 0]]\n" and "[qutip]" in run.stderr.splitlines()[-1]
