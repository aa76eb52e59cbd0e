"""The real Qiskit, Aer and qiskit-experiments, on a complex state without symmetries."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import UGate
from qiskit.primitives import BitArray, StatevectorSampler
from qiskit.quantum_info import Statevector, partial_trace, state_fidelity
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.library import StateTomography
from qiskit_experiments.library.tomography.basis import LocalMeasurementBasis

from tests import dense
from tests.io.support import misfit, saved, tally
from tests.sdks.support import aer, big_endian, fidelity, scrambler
from torchqst import io, states
from torchqst.errors import InputError
from torchqst.measurement import povms


def test_the_test_state_exposes_reversed_qubits_and_a_wrong_y():
    state = Statevector(scrambler())
    assert max(state_fidelity(state, s) for s in (state.reverse_qargs(), state.conjugate())) < 0.7


@pytest.mark.parametrize(
    "povm",
    [
        povms.pauli(3),
        povms.pauli(3, bases="random", settings=60),
        povms.local_haar(3, settings=30),
        povms.local_sic(3),
    ],
    ids=["all bases", "random bases", "haar", "sic"],
)
def test_circuits_through_aer(povm):
    circuit = scrambler()
    job = aer().run(io.measurement_circuits(circuit, povm), shots=30_000 // povm.settings)
    data = io.counts_from_qiskit(job, povm)
    assert misfit(data, big_endian(circuit)) < 1.6
    assert fidelity(data, circuit) > 0.98


@pytest.mark.parametrize(
    "sampler", [StatevectorSampler(seed=np.random.default_rng(1)), SamplerV2(seed=1)]
)
def test_circuits_through_samplers(sampler):
    circuit, povm = scrambler(3, ClassicalRegister(2, "own")), povms.pauli(3)
    result = sampler.run(io.measurement_circuits(circuit, povm), shots=600).result()
    data = io.counts_from_qiskit(result, povm)
    assert fidelity(data, circuit) > 0.98
    assert tally(io.counts_from_qiskit(list(result)[::-1], povm)) == tally(data)
    assert tally(io.counts_from_qiskit([pub.data.qst for pub in result], povm)) == tally(data)
    assert tally(io.counts_from_qiskit(result, povm, clbits=[2, 3, 4])) == tally(data)


def test_every_form_of_counts_agrees(tmp_path):
    circuit, povm = scrambler(3, ClassicalRegister(2, "own")), povms.pauli(3)
    result = aer().run(io.measurement_circuits(circuit, povm), shots=600).result()
    expected = tally(io.counts_from_qiskit(result, povm))
    bases = ["".join("XYZ"[c] for c in choice) for choice in povm.choices]
    spaced = result.get_counts()
    hexadecimal = [result.data(i)["counts"] for i in range(27)]
    for counts in (spaced, hexadecimal, [c.int_raw for c in spaced]):
        assert tally(io.counts_from_qiskit(counts, bases, clbits=[2, 3, 4])) == expected
    for counts in (spaced, hexadecimal):
        by_basis = dict(zip(bases, counts, strict=True))
        assert tally(io.counts_from_qiskit(by_basis, clbits=[2, 3, 4])) == expected
        path = saved(tmp_path, json.dumps(by_basis), "counts.json")
        data = io.read_measurements(path, format="qiskit", clbits=[2, 3, 4])
        assert tally(data) == expected
    assert fidelity(data, circuit) > 0.98


def test_clbits_across_registers_and_bytes():
    circuit = QuantumCircuit(
        QuantumRegister(11), ClassicalRegister(9, "b"), ClassicalRegister(2, "a")
    )
    circuit.x([0, 3, 8, 10])
    circuit.measure(range(11), range(11))
    for job in (aer().run(circuit, shots=5), StatevectorSampler().run([circuit], shots=5)):
        assert tally(io.counts_from_qiskit(job, ["Z" * 11])) == {("Z" * 11, "10010000101"): 5}
        assert tally(io.counts_from_qiskit(job, ["XY"], register="a")) == {("XY", "01"): 5}
        assert tally(io.counts_from_qiskit(job, ["XY"], clbits=[8, 1])) == {("XY", "10"): 5}
        with pytest.raises(InputError, match="clbits"):
            io.counts_from_qiskit(job, ["XY"])


def test_a_parameter_sweep_is_one_setting_a_value():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("angle"), 0)
    circuit.measure_all()
    result = StatevectorSampler().run([(circuit, [[0.0], [np.pi]])], shots=4).result()
    assert tally(io.counts_from_qiskit(result, ["X", "Z"])) == {("X", "0"): 4, ("Z", "1"): 4}


@pytest.mark.parametrize("povm", [povms.pauli(3), povms.local_sic(3)], ids=["pauli", "sic"])
def test_calibration_undoes_readout_error(povm):
    circuit, noise = scrambler(), NoiseModel()
    for qubit in range(6):
        up, down = 0.02 + 0.01 * qubit, 0.14 - 0.02 * qubit
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    backend = aer(noise_model=noise)
    job = backend.run(io.measurement_circuits(circuit, povm), shots=50_000 // povm.settings)
    confusion = io.readout_from_qiskit(
        backend.run(io.calibration_circuits(circuit, povm), shots=20_000)
    )
    assert fidelity(io.counts_from_qiskit(job, povm, readout=confusion), circuit) > 0.98
    assert fidelity(io.counts_from_qiskit(job, povm), circuit) < 0.85


def test_chosen_qubits_and_ancillas_survive_transpiling():
    circuit, povm = QuantumCircuit(5), povms.local_sic(2)
    circuit.compose(scrambler(), [0, 2, 3], inplace=True)
    circuits = io.measurement_circuits(circuit, povm, qubits=[3, 0], ancillas=[4, 1])
    line = [[q, q + 1] for q in range(4)] + [[q + 1, q] for q in range(4)]
    circuits = transpile(
        circuits, basis_gates=["rz", "sx", "cz"], coupling_map=line, seed_transpiler=0
    )
    data = io.counts_from_qiskit(aer().run(circuits, shots=20_000), povm)
    assert misfit(data, partial_trace(Statevector(scrambler()), [1]).data) < 2.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: io.counts_from_qiskit([{"01": 3}]), "say what was measured"),
        (lambda: io.counts_from_qiskit([{"01": 3}], ["XY", "ZZ"]), "1 results, but 2 settings"),
        (lambda: io.counts_from_qiskit([{"01": 0.3}], ["XY"]), "not probabilities"),
        (lambda: io.counts_from_qiskit([{"0x7": 3}], ["XY"]), "3 bits, but 2"),
        (lambda: io.counts_from_qiskit(BitArray.from_samples(["011"], 3), ["XY"]), "3 clbits"),
        (lambda: io.counts_from_qiskit("counts.json", ["XY"]), "not a str"),
        (
            lambda: io.measurement_circuits(scrambler().measure_all(False), povms.pauli(3)),
            "remove_final",
        ),
        (lambda: io.measurement_circuits(scrambler(), povms.pauli(2)), "qubits="),
        (
            lambda: io.measurement_circuits(
                scrambler(), povms.local_sic(1), qubits=[0], ancillas=[1]
            ),
            "not otherwise used",
        ),
        (
            lambda: io.counts_from_qiskit(
                aer().run(
                    io.measurement_circuits(scrambler(), povms.pauli(3, bases="random", settings=9))
                ),
                povms.pauli(3, bases="random", settings=9, seed=1),
            ),
            "another POVM",
        ),
        (
            lambda: io.counts_from_qiskit_experiments([{"counts": {"0": 1}, "metadata": {}}]),
            "m_idx",
        ),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_qiskit_experiments(tmp_path):
    circuit = scrambler(3, ClassicalRegister(1))
    run = StateTomography(circuit).run(aer(), analysis=None, shots=600)
    data = io.counts_from_qiskit_experiments(run)
    assert fidelity(data, circuit) > 0.98
    assert tally(io.counts_from_qiskit_experiments(run.data())) == tally(data)
    path = saved(tmp_path, json.dumps(run.data()), "tomography.json")
    assert tally(io.read_measurements(path, format="qiskit_experiments")) == tally(data)
    with pytest.raises(InputError, match="format=qiskit_experiments"):
        io.read_measurements(path)


def test_qiskit_experiments_with_its_own_basis_on_some_qubits():
    rotations = [UGate(*angles) for angles in np.random.default_rng(0).uniform(0, 3, (4, 3))]
    basis = LocalMeasurementBasis("tilted", rotations)
    experiment = StateTomography(scrambler(), measurement_basis=basis, measurement_indices=[2, 0])
    data = io.counts_from_qiskit_experiments(experiment.run(aer(), analysis=None, shots=1000))
    assert misfit(data, dense.partial_trace(big_endian(scrambler()), [2, 0])) < 1.8


def test_states_to_and_from_qiskit():
    state = states.random_mpdo(3, kraus=2)
    exported = io.to_qiskit(state)
    assert np.allclose(big_endian(exported), dense.matrix(state))
    assert np.allclose(dense.matrix(io.state_from_qiskit(exported)), dense.matrix(state))
    prepared = QuantumCircuit(3)
    prepared.initialize(Statevector(scrambler()))
    for source in (scrambler().measure_all(False), Statevector(scrambler()), prepared):
        assert np.allclose(dense.matrix(io.state_from_qiskit(source)), big_endian(scrambler()))
    prepared.reset(0)
    with pytest.raises(InputError, match="reset"):
        io.state_from_qiskit(prepared)


def test_a_long_circuit_with_a_distant_gate_and_an_idle_qubit():
    circuit = QuantumCircuit(18)
    circuit.compose(scrambler(17), range(17), inplace=True)
    circuit.cx(12, 3)
    state, vector = io.state_from_qiskit(circuit), Statevector(circuit)
    sites = [3, 4, 12, 17]
    expected = partial_trace(vector, [q for q in range(18) if q not in sites])
    assert np.allclose(state.reduced_density_matrix(sites), big_endian(expected))
