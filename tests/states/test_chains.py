import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from tests import dense
from torchqst import states
from torchqst.errors import InputError
from torchqst.states.channels import kraus_operators
from torchqst.states.circuits import brickwork_gates


def embed(operator, site, n, d=2):
    return dense.kron([np.eye(d**site), operator, np.eye(d ** (n - site) // len(operator))])


def total(word, n):
    operator = dense.kron([dense.PAULI[letter] for letter in word])
    return sum(embed(operator, site, n) for site in range(n - len(word) + 1))


def exact(hamiltonian, temperature):
    values, vectors = np.linalg.eigh(hamiltonian)
    weights = np.exp((values[0] - values) / temperature) if temperature else values == values[0]
    return (vectors * weights / weights.sum()) @ vectors.conj().T


def error(state, rho):
    return np.linalg.norm(dense.matrix(state) - rho) / np.linalg.norm(rho)


@pytest.mark.parametrize("temperature", [0, 0.5, 3])
def test_named_chains_agree_with_diagonalisation(temperature):
    ising = -total("ZZ", 6) - 0.8 * total("X", 6)
    xxz = total("XX", 6) + total("YY", 6) + 0.6 * total("ZZ", 6) - 0.3 * total("Z", 6)
    found = states.ising(6, field=0.8, temperature=temperature)
    assert error(found, exact(ising, temperature)) < 1e-4
    found = states.xxz(6, anisotropy=0.6, field=0.3, temperature=temperature)
    assert error(found, exact(xxz, temperature)) < 1e-4


@pytest.mark.parametrize("temperature", [0, 2])
@pytest.mark.parametrize(("n", "d"), [(2, 2), (7, 2), (4, 3)])
def test_complex_terms_that_differ_along_the_chain(n, d, temperature):
    rng = np.random.default_rng(n)
    terms = rng.normal(size=(n - 1, d * d, d * d, 2)).view(complex)[..., 0]
    terms = (terms + terms.conj().mT) / 2
    hamiltonian = sum(embed(term, site, n, d) for site, term in enumerate(terms))
    found = states.thermal(terms, temperature=temperature)
    assert error(found, exact(hamiltonian, temperature)) < 1e-4


@pytest.mark.parametrize("temperature", [0, 1])
def test_ising_energy_of_50_sites_is_that_of_free_fermions(temperature):
    state = states.ising(50, field=1.3, temperature=temperature)
    modes = scipy.linalg.svdvals(1.3 * np.eye(50) + np.eye(50, k=1))
    wanted = -modes @ (np.tanh(modes / temperature) if temperature else np.ones(50))
    energy = -sum(state.expectation("ZZ", [site, site + 1]) for site in range(49))
    energy -= 1.3 * sum(state.expectation("X", [site]) for site in range(50))
    assert energy == pytest.approx(wanted, rel=1e-5)


def test_xx_correlations_of_50_sites_are_those_of_free_fermions():
    state = states.xxz(50, anisotropy=0, field=0.4, temperature=4)
    levels, modes = np.linalg.eigh(2 * np.eye(50, k=1) + 2 * np.eye(50, k=-1) + 0.8 * np.eye(50))
    occupation = (modes / (1 + np.exp(levels / 4))) @ modes.T
    for site in (0, 24):
        found = state.expectation("Z", [site]), state.expectation("XX", [site, site + 1])
        wanted = 1 - 2 * occupation[site, site], 2 * occupation[site, site + 1]
        assert_allclose(found, wanted, atol=1e-4)


def circuit(n, d, depth, channel, gates):
    rho = np.diag(np.eye(d**n)[0]).astype(complex)
    for layer in range(depth):
        for site, gate in gates(layer).items():
            steps = [
                (site, [gate]),
                *((j, kraus_operators(channel, 0.1, d)) for j in (site, site + 1)),
            ]
            for first, operators in steps if site + 1 < n else []:
                embedded = [embed(operator, first, n, d) for operator in operators]
                rho = sum(operator @ rho @ operator.conj().T for operator in embedded)
    return rho


@pytest.mark.parametrize(
    ("n", "d", "depth", "channel"),
    [(5, 2, 5, "damping"), (6, 2, 4, "depolarizing"), (3, 3, 3, "dephasing"), (1, 2, 1, "damping")],
)
def test_brickwork_agrees_with_a_dense_simulation(n, d, depth, channel):
    state = states.brickwork(n, d, depth=depth, gate_noise=0.1, gate_channel=channel, seed=2)
    rho = circuit(n, d, depth, channel, lambda layer: brickwork_gates(n, d, layer, 2))
    assert error(state, rho) < 1e-5


def test_brickwork_of_50_sites_agrees_with_its_light_cone():
    state = states.brickwork(50, depth=3, gate_noise=0.1, gate_channel="damping")
    rho = circuit(6, 2, 3, "damping", lambda layer: brickwork_gates(50, 2, layer, 0))
    assert_allclose(
        state.reduced_density_matrix(range(4)), dense.partial_trace(rho, range(4)), atol=1e-6
    )


def test_discarded_weight_is_the_squared_error_of_a_capped_ground_state():
    rho = exact(total("XX", 8) + total("YY", 8) + total("ZZ", 8), 0)
    state = states.xxz(8, bond_cap=16, tolerance=0.1)
    assert max(state.bond_dims) == 16
    assert state.discarded_weight == pytest.approx(error(state, rho) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: states.brickwork(8, depth=4, bond_cap=16), "does not fit bond_cap=16"),
        (lambda: states.xxz(8, bond_cap=4), "does not fit bond_cap=4"),
        (lambda: states.ising(4, temperature=-1), "temperature must lie"),
        (lambda: states.ising(4, temperature=1e-9), "use temperature=0"),
        (lambda: states.xxz(3, 3), "of qubits, but d is 3"),
        (lambda: states.ising(1), "at least 2"),
        (lambda: states.thermal(np.triu(np.ones((2, 4, 4)))), "term 0 is not Hermitian"),
        (lambda: states.thermal(np.ones((2, 3, 3))), "terms must be"),
        (lambda: states.brickwork(3, 7), "at most 6"),
    ],
)
def test_what_cannot_be_made_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
