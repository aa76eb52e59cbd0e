"""Random programs of four SDKs: the target is the SDK's own state, on the sites of its counts."""

import gzip
import json
import re
from pathlib import Path
from types import SimpleNamespace

import cirq
import numpy as np
import pennylane as qml
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, qasm2, qasm3, transpile
from qiskit.circuit.library import MCXGate, PauliEvolutionGate, PermutationGate, QFTGate
from qiskit.circuit.random import random_circuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford, random_unitary
from qiskit.transpiler import CouplingMap

import torchqst as qst
from tests.targets.support import amplitudes, infidelity
from torchqst import io
from torchqst.errors import InputError
from torchqst.io.targets import read_target

N, SHOTS = 4, 2000
QISKIT = {"object": lambda circuit: circuit, "qasm2": qasm2.dumps, "qasm3": qasm3.dumps}
CIRQ = {
    "object": lambda circuit: circuit,
    "qasm2": lambda circuit: circuit.to_qasm(),
    "qasm3": lambda circuit: circuit.to_qasm(version="3.0", header=""),
}
BRAKET = json.loads(
    gzip.decompress(Path(__file__).with_name("braket_programs.json.gz").read_bytes())
)


def in_order(vector, order):
    return np.reshape(vector, [2] * len(order)).transpose(order).ravel()


def assert_target(source, vector, data=None, **options):
    state = read_target(source, **options)[0]
    assert infidelity(state, vector) < 1e-8
    if data is not None:
        expected = SHOTS * abs(amplitudes(state)) ** 2
        found = np.bincount(data.outcomes @ 2 ** np.arange(N)[::-1], data.counts, 2**N)
        # Hellinger's statistic is χ² with 15 degrees of freedom.
        assert 4 * ((np.sqrt(found) - np.sqrt(expected)) ** 2).sum() < 60


def qiskit_vector(circuit):
    return Statevector(circuit).reverse_qargs().data


def scrambled(seed):
    """It ends in diagonal gates, and no line of qubits runs it without swaps."""
    circuit = random_circuit(N, 6, max_operands=3, seed=seed)
    for qubit, angle in enumerate([0.4, 0.9, 1.5, 2.0]):
        circuit.ry(angle, qubit)
    circuit.cx(0, [1, 2, 3])
    circuit.cz(1, 3)
    circuit.rz(1.0, range(N))
    return circuit


def for_device(circuit, seed=0, **options):
    backend = GenericBackendV2(7, coupling_map=CouplingMap.from_line(7), seed=1)
    return transpile(circuit, backend, seed_transpiler=seed, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", QISKIT)
def test_qiskit(form, seed):
    circuit, order = scrambled(seed), np.random.default_rng(seed).permutation(N).tolist()
    vector = in_order(qiskit_vector(circuit), order)
    circuit.add_register(ClassicalRegister(1, "z"), ClassicalRegister(N - 1, "a"))
    circuit.barrier()
    circuit.measure(order, range(N))
    for each in (circuit, for_device(circuit, seed)):
        job = StatevectorSampler(seed=seed).run([each], shots=SHOTS)
        assert_target(QISKIT[form](each), vector, io.counts_from_qiskit(job, ["Z" * N]))


def test_qiskits_operations_that_are_no_plain_gates():
    circuit = QuantumCircuit(7)
    circuit.initialize(Statevector(scrambled(0)), [5, 0, 2, 3])
    circuit.append(random_unitary(128, seed=0), [3, 1, 0, 6, 2, 4, 5])
    circuit.append(random_clifford(3, seed=0), [2, 6, 1])
    circuit.append(scrambled(1).to_gate().control(1, annotated=True), [6, 0, 4, 2, 1])
    circuit.append(MCXGate(6, ctrl_state=5), range(7))
    circuit.append(QFTGate(6).inverse(), range(1, 7))
    circuit.append(PermutationGate([2, 0, 1]), [0, 3, 5])
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XY", "ZI"]), 0.7), [4, 1])
    assert_target(circuit, qiskit_vector(circuit))


@pytest.mark.parametrize("form", QISKIT)
def test_a_scheduled_circuit_with_several_delays(form):
    circuit = scrambled(0)
    scheduled = for_device(circuit.measure_all(inplace=False), scheduling_method="asap")
    assert len({step.params[0] for step in scheduled.data if step.name == "delay"}) > 2
    assert_target(QISKIT[form](scheduled), qiskit_vector(circuit))


@pytest.mark.parametrize("form", QISKIT)
@pytest.mark.parametrize(
    "transpiled",
    [
        for_device,
        lambda circuit, **options: transpile(circuit, basis_gates=["rz", "sx", "cz"], **options),
        lambda circuit, **options: transpile(
            circuit, basis_gates=["u", "cx"], coupling_map=CouplingMap.from_line(9), **options
        ),
    ],
    ids=["device", "no layout", "general gates"],
)
def test_transpiling_with_a_bare_measure_may_drop_gates(form, transpiled):
    circuit = scrambled(0)
    vector = qiskit_vector(circuit)
    circuit.add_register(ClassicalRegister(N, "c"))
    circuit.measure(range(N), range(N))
    assert_target(QISKIT[form](circuit), vector)
    with pytest.raises(InputError, match="drops diagonal gates") as refusal:
        read_target(QISKIT[form](transpiled(circuit)), n=N)
    whole = QISKIT[form](transpiled(circuit, optimization_level=0))
    if form == "object":
        assert "circuit.remove_final_measurements(inplace=False)" in str(refusal.value)
        mended = whole.remove_final_measurements(inplace=False)
    else:
        barrier = re.search("'(barrier.*;)'", str(refusal.value))[1]
        mended = re.sub(r"(?m)^(?=.*measure)", barrier, whole, count=1)
    assert_target(mended, vector, n=N)


@pytest.mark.parametrize("export", [qasm2.dumps, qasm3.dumps])
def test_a_transpiled_program_with_no_measurements_needs_its_order(tmp_path, export):
    circuit = scrambled(0)
    routed, vector = for_device(circuit, initial_layout=[5, 2, 4, 3]), qiskit_vector(circuit)
    order, path = routed.layout.final_index_layout(), tmp_path / "routed.qasm"
    path.write_text(export(routed))
    assert_target(routed, vector)
    with pytest.raises(InputError, match=r"routed.qasm.*where its qubits went.*target_order=\["):
        read_target(path, n=N)
    assert_target(path, vector, n=N, order=order)
    loaded = qst.load_target(path, target_order=order)
    assert np.allclose(io.to_numpy(loaded), np.outer(vector, vector.conj()), atol=1e-7)
    with pytest.raises(InputError, match="lists 9, but the circuit's qubits are"):
        read_target(path, order=[2, 3, 4, 9])
    unmoved = export(transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=0))
    with pytest.raises(InputError, match="target_order=given"):
        read_target(unmoved, n=N)
    assert_target(unmoved, vector, n=N, order="given")


def cirq_circuit(seed):
    qubits, rng = cirq.GridQubit.rect(2, 2), np.random.default_rng(seed)
    gates = {cirq.FSimGate(0.4, 1.1): 2, cirq.CCZ: 3, cirq.Y**0.3: 1, cirq.XX**0.2: 2, cirq.H: 1}
    gates |= {cirq.PhasedXZGate(x_exponent=0.2, z_exponent=0.7, axis_phase_exponent=0.4): 1}
    circuit = cirq.Circuit(cirq.rx(rng.uniform(0.4, 2.6))(qubit) for qubit in qubits)
    for domain in (None, gates):
        circuit += cirq.testing.random_circuit(qubits, 6, 0.9, domain, random_state=seed)
    # The qubits end at different times, the last one first.
    circuit.append([cirq.T(qubits[0])] * 5 + [cirq.S(qubits[1])] * 3)
    return circuit, qubits, circuit.final_state_vector(dtype=np.complex128)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", CIRQ)
def test_cirq(form, seed):
    circuit, qubits, vector = cirq_circuit(seed)
    assert_target(CIRQ[form](circuit), vector)
    order, simulator = np.random.default_rng(seed).permutation(N), cirq.Simulator(seed=seed)
    for measures, keys, sites in [
        ([cirq.measure(*(qubits[j] for j in order), key="all")], None, order),
        (cirq.measure_each(*qubits), list(map(str, qubits)), range(N)),
        (
            [cirq.measure(qubits[2:], key="q10"), cirq.measure(qubits[:2], key="q9")],
            ["q9", "q10"],
            range(N),
        ),
    ]:
        measured = circuit.copy()
        measured.append(measures)
        data = io.counts_from_cirq({"Z" * N: simulator.run(measured, repetitions=SHOTS)}, keys=keys)
        assert_target(CIRQ[form](measured), in_order(vector, sites), data)


@pytest.mark.parametrize("form", CIRQ)
def test_cirqs_keys_in_another_order_than_their_qubits(form):
    circuit, qubits, vector = cirq_circuit(0)
    circuit.append(cirq.measure(qubit, key=key) for qubit, key in zip(qubits, "cabd", strict=True))
    with pytest.raises(InputError, match="keys 'a', 'b', 'c', 'd' do not read"):
        read_target(CIRQ[form](circuit))
    assert_target(CIRQ[form](circuit), vector, order="given")
    assert_target(CIRQ[form](circuit), in_order(vector, [1, 2, 0, 3]), order=[1, 2, 0, 3])


def pennylane_function(seed, wires):
    def circuit(measurement):
        rng = np.random.default_rng(seed)
        for wire in np.roll(wires, 1 + seed % 3).tolist():
            qml.Rot(*rng.uniform(0.4, 2.6, 3), wire)
        kinds = [qml.CRX, qml.IsingXY, qml.SX, qml.Toffoli, qml.DoubleExcitation, qml.U3, qml.CY]
        for index in rng.integers(len(kinds), size=10):
            kind = kinds[index]
            own = rng.permutation(wires)[: kind.num_wires].tolist()
            kind(*rng.uniform(-3, 3, kind.num_params), wires=own)
        qml.adjoint(qml.QFT)(wires)
        qml.Barrier(wires)
        qml.ctrl(qml.RY, wires[2], control_values=0)(0.8, wires[0])
        return measurement()

    return circuit


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("wires", "declared"),
    [([0, 1, 2, 3], None), ([0, 1, 2, 3], 4), (list("abcd"), None), (list("abcd"), list("dbac"))],
)
def test_pennylane(wires, declared, seed):
    function = pennylane_function(seed, wires)
    device = qml.device("default.qubit", wires=declared, seed=seed)
    node = qml.QNode(lambda: function(qml.state), device)
    assert_target(node, node())
    read = np.random.default_rng(seed).permutation(wires).tolist()
    rho = qml.QNode(lambda: function(lambda: qml.density_matrix(read)), device)()
    vector = np.linalg.eigh(rho)[1][:, -1]
    sampling = qml.set_shots(
        qml.QNode(lambda: function(lambda: qml.sample(wires=read)), device), SHOTS
    )
    data = io.counts_from_pennylane(sampling(), np.full((SHOTS, N), 2))
    assert_target(sampling, vector, data)
    assert_target(qml.workflow.construct_tape(sampling)(), vector)
    assert_target(qml.to_openqasm(sampling, wires=qml.wires.Wires(read))(), vector)
    assert_target(qml.to_openqasm(sampling, measure_all=False)(), vector)


def test_a_qnode_with_arguments_is_told_how_to_bind_them():
    node = qml.QNode(pennylane_function(0, [0, 1, 2, 3]), qml.device("default.qubit"))
    with pytest.raises(InputError, match="takes no arguments") as refusal:
        read_target(node)
    advice = re.search(r"qml\.QNode\(.*\)", str(refusal.value))[0]
    bound = eval(advice, {"qml": qml, "node": node, "arguments": [qml.state]})
    assert_target(bound, node(qml.state))


@pytest.mark.parametrize("index", range(len(BRAKET)))
def test_braket(index):
    program = BRAKET[index]
    vector, data = np.array(program["vector"]) @ [1, 1j], None
    if "measurements" in program:
        data = io.counts_from_braket({"Z" * N: program})
    members = {"instructions": [], "to_ir": lambda _, kind: SimpleNamespace(**program)}
    circuit = type("Circuit", (), {"__module__": "braket.circuits.circuit", **members})()
    for source in (program["source"], circuit):
        assert_target(source, vector, data)


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (cirq.Circuit(cirq.depolarize(0.1)(cirq.q(0))), "no gate"),
        (cirq.Circuit(cirq.measure(cirq.q(0), invert_mask=(True,))), "inverts its bits"),
        (cirq.Circuit(cirq.measure(cirq.q(0)), cirq.H(cirq.q(0))), "after a measurement"),
        (cirq.Circuit(), "no qubits"),
        (qml.tape.QuantumScript([qml.BitFlip(0.1, 0)]), "no gate"),
        (qml.tape.QuantumScript([qml.RX([0.1, 0.2], 0)]), "batch"),
        (qml.tape.QuantumScript([qml.RX(np.nan, 0)]), "NaN"),
        (qasm2.loads("opaque mine a; qreg q[1]; mine q;"), "no gate"),
        (qasm2.loads("qreg q[1]; creg c[1]; if (c == 1) U(1, 2, 3) q;"), "no gate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_object_that_prepares_no_pure_state_is_refused(circuit, message):
    with pytest.raises(InputError, match=message):
        read_target(circuit)
