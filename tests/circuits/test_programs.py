"""OpenQASM and circuit objects, against the vectors that the SDKs compute."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import cirq
import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit.circuit.library import ECRGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Statevector, partial_trace
from qiskit.transpiler import CouplingMap

from tests import dense
from tests.targets.support import FILES, from_text, infidelity, mean
from torchqst.circuits import Gate, library, prepared_state
from torchqst.circuits.objects import from_qiskit
from torchqst.circuits.qasm import exporters
from torchqst.errors import InputError
from torchqst.io.targets import read_target

START = "qubit[3] q; ry(0.4) q; cx q[0], q[1]; rx(1.1) q[1]; cx q[1], q[2]; t q[0]; sx q[2];"


def read_qasm(text):
    return read_target(text)[0]


def vector(circuit):
    return Statevector(circuit).reverse_qargs().data


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("export", [qasm2.dumps, qasm3.dumps, lambda circuit: circuit])
def test_random_circuits_of_all_qiskits_gates(export, seed):
    circuit = random_circuit(5, 12, max_operands=4, seed=seed)
    assert infidelity(read_target(export(circuit))[0], vector(circuit)) < 1e-9


def test_every_gate_of_qelib1():
    start = random_circuit(5, 4, max_operands=2, seed=1)
    for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS:
        if gate.name == "delay":
            continue
        assert gate.name in library.GATES
        angles = "3" if gate.name == "u0" else str([0.3, 1.1, -0.8, 2.0][: gate.num_params])[1:-1]
        qubits = ",".join(f"q[{q}]" for q in [3, 0, 4, 1, 2][: gate.num_qubits])
        text = f"{qasm2.dumps(start)}\n{gate.name}({angles}) {qubits};"
        expected = vector(QuantumCircuit.from_qasm_str(text))
        assert infidelity(read_qasm(text), expected) < 1e-9, gate.name


def test_the_exports_of_cirq_pennylane_and_braket():
    circuit = cirq.testing.random_circuit(5, 25, 0.9, random_state=3)
    expected = circuit.final_state_vector(dtype=np.complex128)
    for source in (cirq.qasm(circuit), circuit + cirq.measure(*sorted(circuit.all_qubits()))):
        assert infidelity(read_target(source)[0], expected) < 1e-8

    @qml.qnode(qml.device("default.qubit"))
    def node():
        qml.StronglyEntanglingLayers(np.random.default_rng(0).uniform(0, 3, (2, 3, 3)), range(3))
        return qml.state()

    assert infidelity(read_qasm(qml.to_openqasm(node)()), node()) < 1e-9
    packed = Path(__file__).parents[1] / "sdks/files/braket.json.gz"
    braket = json.loads(gzip.decompress(packed.read_bytes()))
    assert infidelity(read_qasm(braket["qasm"]), np.array(braket["vector"]) @ [1, 1j]) < 1e-9
    assert infidelity(read_target(FILES / "bell.qasm")[0], np.array([1, 0, 0, 1]) / 2**0.5) < 1e-9


@pytest.mark.parametrize(
    "statements",
    [
        "ctrl @ rz(0.7) q[2], q[0]; negctrl(2) @ h q[1], q[2], q[0];",
        "inv @ s q[0]; pow(3) @ t q[1]; pow(0.5) @ x q[2]; pow(-0.25) @ cz q[0], q[2];",
        "gate g(a) x, y { rx(a) x; gphase(a); cx x, y; } ctrl @ inv @ g(π / 3) q[1], q[0], q[2];",
        "s q[{2, 0}]; y q[-1]; barrier q; delay[20ns] q[0];",
        "rx(-(1 + 0.5) * τ / 4) q[0]; /* h q; */ // h q;\n",
    ],
)
def test_openqasm_3_as_qiskit_reads_it(statements):
    text = f'OPENQASM 3; include "stdgates.inc"; {START} {statements}'
    assert infidelity(read_qasm(text), vector(qasm3.loads(text))) < 1e-9


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        ("for int i in [0:1] { cx q[i], q[i + 1]; }", "cx q[0], q[1]; cx q[1], q[2];"),
        ("for i in [2:-2:0] { rx(i + 1) q[i]; }", "rx(3) q[2]; rx(1) q[0];"),
        ("for int i in {2, 0} { box { h q[i]; } }", "h q[2]; h q[0];"),
        ("for int i in [0:1] for int j in {2} { cy q[i], q[j]; }", "cy q[0], q[2]; cy q[1], q[2];"),
        ("gate g a { rx(0.3) a; } pow(2) @ g q[0:1];", "rx(0.6) q[0]; rx(0.6) q[1];"),
        ("for int i in [1:2] rx(0.5 * i) q[0]; delay[20 ns] q[0];", "rx(1.5) q[0];"),
        ("h q[0:1]; cy q[0], q[1:];", "h q[0]; h q[1]; cy q[0], q[1]; cy q[0], q[2];"),
    ],
)
def test_loops_and_slices_include_their_ends(short, written_out):
    expected = vector(qasm3.loads(f'include "stdgates.inc"; {START} {written_out}'))
    assert infidelity(read_qasm(START + short), expected) < 1e-9


def test_arithmetic():
    for header, angle, value in [
        ("OPENQASM 2.0; qreg q[1];", "-2^2 * 1/8 + sqrt(2) - ln(3)", -0.5 + 2**0.5 - np.log(3)),
        ("qubit q; const int n = 6 / 2; const float a = 1;", "2**-1 + a / n - n % 2", 5 / 6 - 1),
    ]:
        state = read_qasm(f"{header} rx({angle}) q;")
        assert mean(state, {0: "Y"}) == pytest.approx(-np.sin(value))


@pytest.mark.parametrize("export", [qasm2.dumps, qasm3.dumps])
def test_a_transpiled_program_is_read_in_the_order_of_its_bits(export):
    circuit = random_circuit(4, 8, max_operands=2, seed=2)
    routed = transpile(
        circuit.measure_all(inplace=False),
        coupling_map=CouplingMap.from_line(30),
        basis_gates=["rz", "sx", "cz"],
        initial_layout=[25, 3, 20, 11],
        optimization_level=0,
        seed_transpiler=0,
    )
    assert infidelity(read_target(export(routed), n=4)[0], vector(circuit)) < 1e-9
    assert infidelity(read_target(routed)[0], vector(circuit)) < 1e-9


def test_the_mps_simulator_with_distant_gates_and_traced_qubits():
    rng, circuit, gates = np.random.default_rng(0), QuantumCircuit(17), []
    for qubits in [(3, 16), (16, 0), (9, 2, 12), (5,), (12, 5), (1, 0), (16, 7, 3), (8, 4)]:
        size = 2 ** len(qubits)
        matrix = np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0]
        gates.append(Gate("unitary", qubits, matrix))
        circuit.unitary(matrix, qubits[::-1])
    assert infidelity(prepared_state(gates, range(17)), vector(circuit)) < 1e-10
    reduced = partial_trace(Statevector(circuit), [q for q in range(17) if q not in (2, 16)])
    assert np.allclose(dense.matrix(prepared_state(gates, [16, 2]).to_mpo()), reduced.data)


def test_a_square_cluster_stays_an_mps(tmp_path):
    edges = [(a, b) for a in range(25) for b in (a + 1, a + 5) if b < 25 and (b - a == 5 or b % 5)]
    text = "qreg q[25]; h q;" + "".join(f"cz q[{a}], q[{b}];" for a, b in edges)
    state = from_text(tmp_path, text)
    assert max(state.bond_dims) == 32
    assert mean(state, {12: "X", 7: "Z", 11: "Z", 13: "Z", 17: "Z"}) == pytest.approx(1)


DOUBLING = "gate g0 a { x a; }" + "".join(
    f"gate g{i + 1} a {{ g{i} a; g{i} a; }}" for i in range(35)
)


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("\n\nH q[0];", "line 3: the gate 'H' is not defined. Is it 'h'"),
        ("h q[0]", "expected ';'"),
        ("\ngate g a {\nh a;\nrx a;\n}\ng q;", "line 4: 'rx' takes 1 parameters"),
        ("/* a\nb */\nh q[0]; // c\n\nrx(0.5 q[1];", "line 5: in 'rx.0.5 q"),
        ("opaque mine a; mine q[0];", "has no definition"),
        ("def f(qubit a) { h a; }", "not supported"),
        ("let r = q[0:1];", "not supported"),
        ("while (true) { h q; }", "no one pure state"),
        ("#pragma braket unitary([[1, 1], [0, 1]]) q[0]", "no unitary matrix"),
        (f"rx({'1 + ' * 5000}1) q[0];", "limit of 200 signs"),
        ("x q;" * 200_000, "limit of 2,000,000 words"),
        ("gate g a { reset a; } g q[0];", "nothing but gates"),
        ("bit c; if (c) { x q[0]; } else { h q[0]; }", "no one pure state"),
        ("box { h q[0] }", "expected ';'"),
        ("box { h q[0];", "found the end of the program"),
        ("h q[0]; } x q;", "expected ';' or more"),
        ("barrier " + "q," * 50_000 + "q;", "40,000 a statement"),
        ("h q[3];", "3 members"),
        ("cx q[0], q[0];", "same qubit twice"),
        ("cx q[0];", "takes 2 qubits, not 1"),
        ("rx q[0];", "takes 1 parameters"),
        ("rx(1/2) q[0];", "rounded down"),
        ("rx(1.0/0) q[0];", "no value"),
        ("rx(9**9**9**9) q[0];", "no value"),
        ("rx(__import__(os)) q[0];", "expected a number"),
        ("reset q[0];", "reset after a gate"),
        ("bit c; c = measure q[0]; h q[0];", "after a measurement"),
        ("bit c; if (c) x q[0];", "no one pure state"),
        ("input float a;", "free parameter"),
        ('include "mine.inc";', "not opened"),
        ("ctrl @ U(1, 2, 3) q[0], q[1];", "global phase"),
        ("#pragma braket noise bit_flip(0.1) q[0]", "changes the state"),
        ("x $0;", "cannot be mixed"),
        ("/* h q;", "never closed"),
        ("qubit[100000] r;", "limit of 10,000"),
        ("gate g a { g a; } g q[0];", "nested deeper"),
        (f"rx({'(' * 5000}1{')' * 5000}) q[0];", "nested deeper"),
        (DOUBLING + "g35 q[0];", "limit of 2,000,000 words"),
        ("for int i in [0:1000000000] { x q; }", "limit of 2,000,000 words"),
        ("for int i in [0:9999] { for int j in [0:9999] { x q; } }", "limit of 2,000,000 words"),
        ("pow(1000000000) @ x q[0];", "limit of 2,000,000 words"),
        ("qubit[20] r; ctrl(9) @ x " + ",".join(f"r[{i}]" for i in range(10)) + ";", "8 qubits"),
        ("qubit[9000] r; cx q[0], r;", "too distant"),
        ("qubit[9] a; qubit[9] b; h a; cx a, b;", "bond passes the limit of 256"),
        (" " * 4_000_000, "characters"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_program_is_refused(tmp_path, statements, message):
    with pytest.raises(InputError, match=f"target.txt.*{message}"):
        from_text(tmp_path, START + statements)


def test_a_circuit_keeps_its_gates_as_a_device_runs_them():
    circuit = QuantumCircuit(3)
    circuit.rx(0.3, 0)
    circuit.rzz(0.7, 0, 1)
    circuit.ecr(1, 2)
    circuit.measure_all()
    options = {"coupling_map": CouplingMap.from_line(6), "optimization_level": 0}
    routed = transpile(
        circuit, basis_gates=["rx", "rzz", "ecr"], initial_layout=[4, 3, 2], **options
    )
    text = qasm3.dumps(routed)
    read, taken = exporters.read_qasm(text), from_qiskit(routed)
    for found, qubits in ((read, (2, 3, 4)), (taken, (0, 1, 2, 3, 4, 5))):
        gates = [(gate.name, set(gate.qubits), gate.parameters) for gate in found.gates]
        assert gates == [("rx", {4}, (0.3,)), ("rzz", {3, 4}, (0.7,)), ("ecr", {2, 3}, ())]
        assert (found.qubits, found.measured, found.sites()) == (qubits, (4, 3, 2), [4, 3, 2])
    assert all(text.split("\n")[gate.line - 1].startswith(gate.name) for gate in read.gates)
    ecr = Operator(ECRGate()).reverse_qargs().data
    assert read.gates[2].qubits == (3, 2)
    assert abs(np.vdot(read.gates[2].matrix, ecr)) == pytest.approx(4)


def test_version_2_may_use_the_keywords_of_version_3_as_names():
    text = """OPENQASM 2.0; include "qelib1.inc"; qreg ctrl[1]; qreg input[2];
    gate box(angle) in, end { ry(angle ^ 2) in; cx in, end; t end; }
    box(1.1) ctrl[0], input[1]; rx(4e-1) input; // no /* comment starts here
    box(.8) input[0], ctrl[0];"""
    assert infidelity(read_qasm(text), vector(QuantumCircuit.from_qasm_str(text))) < 1e-9


def test_a_hopeless_circuit_is_refused_before_its_bond_is_at_the_limit():
    lattice = CouplingMap.from_heavy_hex(7, bidirectional=False)
    text = f"qreg q[{lattice.size()}]; h q;" + "".join(f"cz q[{a}], q[{b}];" for a, b in lattice)
    with pytest.raises(InputError, match=r"reached a bond of (32|64|128), at which the rest"):
        read_qasm(text)


def test_the_parser_is_imported_only_for_a_program():
    script = "import sys, torchqst.cli.config; assert 'openqasm3' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
