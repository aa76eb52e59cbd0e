import numpy as np
import pytest
from qiskit.quantum_info import StabilizerState, Statevector, random_clifford

from tests import dense
from tests.targets.support import FILES, from_text, infidelity, mean
from torchqst import states
from torchqst.errors import InputError
from torchqst.io.targets import read_target


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("seed", range(4))
def test_random_stabilizer_states_with_the_smallest_bonds(n, seed):
    clifford = random_clifford(n, seed=seed)
    # Qiskit's labels and its vectors both list the last qubit first.
    vector, labels = Statevector(clifford.to_circuit()), clifford.to_labels(mode="S")
    state = states.stabilizer([*labels, labels[0]])
    assert infidelity(state, vector.data) < 1e-10
    ranks = [np.linalg.matrix_rank(vector.data.reshape(2**cut, -1), 1e-8) for cut in range(1, n)]
    assert state.bond_dims == ranks
    for read in (read_target(StabilizerState(clifford)), read_target(labels, order="reversed")):
        assert infidelity(read[0], vector.reverse_qargs().data) < 1e-10


@pytest.mark.parametrize(
    "text",
    [
        "XYI\n-ZZI\nIIY\n",
        "# mine\nGenerators of the state\n+XY_\n−ZZ_\n+__Y",
        '["XYI", "-ZZI", "IIY"]',
        "xyi -zzi iiy",
        "X Y I\n- Z Z I\nI I Y",
        "X0 Y1\n-Z0*Z1\nY2",
    ],
)
def test_spellings(tmp_path, text):
    expected = np.kron([0, 1, -1j, 0], [1, 1j]) / 2
    assert infidelity(from_text(tmp_path, text), expected) < 1e-10


def test_the_bell_file():
    state, _ = read_target(FILES / "bell_stabilizers.txt")
    assert infidelity(state, np.array([1, 0, 0, 1]) / 2**0.5) < 1e-10


def test_a_long_ghz_state_from_generators_that_span_the_chain():
    n = 1000
    state = states.stabilizer(["Y" * n, *(f"Z0 Z{site}" for site in range(1, n))])
    assert max(state.bond_dims) == 2
    assert mean(state, dict.fromkeys(range(n), "Y")) == pytest.approx(1)
    assert mean(state, {3: "Z", 900: "Z"}) == pytest.approx(1)


def test_graph_states():
    edges = [(0, 4), (2, 1), (3, 0), (1, 4), (2, 5)]
    bits = np.indices([2] * 6).reshape(6, -1)
    expected = (-1) ** sum(bits[a] * bits[b] for a, b in edges) / 8
    assert infidelity(states.graph(6, edges), expected) < 1e-10
    noisy = dense.matrix(states.add_noise(states.graph(6, edges), 0.0))
    assert np.allclose(noisy, np.outer(expected, expected))
    ring = states.ring(60)
    assert max(ring.bond_dims) == 4 and mean(ring, {59: "Z", 0: "X", 1: "Z"}) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: states.stabilizer(["XX", "ZZ", "ZI"]), "1 and 3 do not commute"),
        (lambda: states.stabilizer(["XX", "ZZ", "YY"]), "sign of stabilizer 3 contradicts"),
        (lambda: states.stabilizer(["XXX", "ZZI"]), "2 independent stabilizers"),
        (lambda: states.stabilizer(["X1 X2", "Z1 Z2"]), "counted from 0"),
        (lambda: states.stabilizer(["XX", "ZZZ"]), "another number of sites"),
        (lambda: states.stabilizer(["iXX", "ZZ"]), "no Pauli string"),
        (lambda: states.stabilizer(["X99999999"]), "at most 10,000"),
        (lambda: states.stabilizer([]), "0 stabilizers"),
        (lambda: states.graph(3, [(0, 3)]), "from 0 to 2"),
        (lambda: states.graph(3, [0, 1]), "pairs of sites"),
        (lambda: states.graph(80, [(j, j + 40) for j in range(40)]), r"bond 2\^40"),
    ],
)
def test_what_is_no_state_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
