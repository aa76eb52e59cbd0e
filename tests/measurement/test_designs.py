import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import chisquare

import torchqst as qst
from tests import dense
from torchqst import povms
from torchqst.errors import InputError
from torchqst.io.povm_files import load_vectors
from torchqst.measurement.designs import paulis
from torchqst.measurement.designs.named import from_arrays
from torchqst.tensor import tangent, trains

CPU = torch.device("cpu")


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def tight_frame(count, size):
    """Vectors of unequal lengths that are no design."""
    return np.linalg.qr(gaussian(1, count, size))[0]


KINDS = {
    "sic": partial(povms.global_sic, 3),
    "mub": partial(povms.mub, 3),
    "one qubit": partial(povms.mub, 1),
    "qutrit mub": partial(povms.mub, 2, 3),
    "stabilizer": partial(povms.stabilizer, 2),
    "clifford": partial(povms.stabilizer, 4, settings=7),
    "haar": partial(povms.global_haar, 3, settings=5),
    "own": partial(povms.from_vectors, tight_frame(100, 8)),
}


def effects_of(povm):
    """(settings, outcomes, D, D), from what a file would hold."""
    arrays = povm.to_arrays()
    if "vectors" in arrays:
        return np.einsum("soi,soj->soij", arrays["vectors"], arrays["vectors"].conj())
    identity, settings = np.eye(2**povm.n), []
    for words in arrays["stabilizers"]:
        projectors = identity[None]
        for word in words:
            string = dense.kron([dense.PAULI[letter] for letter in word])
            halves = np.stack([identity + string, identity - string]) / 2
            projectors = (projectors[:, None] @ halves).reshape(-1, *identity.shape)
        settings.append(projectors)
    return np.stack(settings)


def dense_delta(effects, t):
    """From the t-th moment in the full space, against the projector on the symmetric subspace."""
    effects = effects.reshape(-1, *effects.shape[-2:])
    size = effects.shape[-1]
    kets = np.linalg.eigh(effects)[1][..., -1]
    powers = np.stack([dense.kron([ket] * t) for ket in kets])
    weights = np.trace(effects, axis1=1, axis2=2).real
    moment = (powers.T * weights / weights.sum()) @ powers.conj()
    identity = np.eye(size**t).reshape([size] * t + [-1])
    swaps = [identity.transpose(*order, t) for order in itertools.permutations(range(t))]
    symmetric = np.mean(swaps, axis=0).reshape(size**t, -1)
    return abs(np.linalg.eigvalsh(math.comb(size + t - 1, t) * moment - symmetric)).max()


def paper_map(povm, matrix):
    """The paper's A(ρ), for any Hermitian matrix."""
    return povm.probabilities(qst.MPO.from_dense(matrix, d=povm.d)).ravel() / povm.settings


def hermitian(size, seed):
    matrix = gaussian(seed, size, size)
    return matrix + matrix.conj().T + 0.4 * np.eye(size)


@pytest.mark.parametrize(
    ("n", "d"), [(n, d) for d in range(2, 17) for n in range(1, 7) if d**n <= 64 and d != 8]
)
def test_sic_vectors_are_equiangular_and_lemma_1_holds(n, d):
    povm, size = povms.global_sic(n, d), d**n
    vectors = povm.vectors()[0]
    assert vectors.shape == (size**2, size)
    some = slice(None, None, 1 if size < 32 else 37)
    wanted = (1 + size * np.eye(size**2, dtype=np.int8)[some]) / (size**2 * (size + 1))
    assert_allclose(abs(vectors[some].conj() @ vectors.T) ** 2, wanted, rtol=1e-9)
    matrix = hermitian(size, n)
    energy = (np.linalg.norm(matrix) ** 2 + np.trace(matrix).real ** 2) / (size * (size + 1))
    assert (paper_map(povm, matrix) ** 2).sum() == pytest.approx(energy, rel=1e-10)


@pytest.mark.parametrize("d", [3, 4, 5])
def test_local_sic_of_a_qudit_is_symmetric(d):
    effects = povms.local_sic(2, d).effects[1, 0]
    gram = np.einsum("aij,bji->ab", effects, effects)
    assert_allclose(gram, (1 + d * np.eye(d * d)) / (d * d * (d + 1)), atol=1e-14)


def test_outcomes_of_the_qutrit_sic_are_in_the_documented_order():
    shift, clock = np.roll(np.eye(3), 1, axis=0), np.diag(np.exp(2j * np.pi * np.arange(3) / 3))
    power = np.linalg.matrix_power
    kets = [power(shift, a) @ power(clock, b) @ [0, 1, -1] for a, b in np.ndindex(3, 3)]
    wanted = [np.outer(ket, ket.conj()) / 6 for ket in kets]
    assert_allclose(povms.local_sic(1, 3).effects[0, 0], wanted, atol=1e-14)


@pytest.mark.parametrize(("n", "d"), [(1, 2), (4, 2), (1, 3), (3, 3), (2, 4), (2, 5), (1, 9)])
def test_bases_are_mutually_unbiased(n, d):
    size = d**n
    vectors = povms.mub(n, d).vectors().reshape(-1, size)
    same = np.kron(np.eye(size + 1), np.ones((size, size)))
    wanted = np.eye(len(vectors)) + (1 - same) / size
    assert_allclose(abs(vectors.conj() @ vectors.T) ** 2, wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "order"),
    [
        (partial(povms.global_sic, 1), 2),
        (partial(povms.global_sic, 2), 2),
        (partial(povms.global_sic, 3), 2),
        (partial(povms.mub, 3), 2),
        (partial(povms.mub, 1, 5), 2),
        (partial(povms.stabilizer, 2), 3),
        (partial(povms.stabilizer, 3), 3),
        (partial(povms.stabilizer, 2, bases="random", settings=9), 1),
        (partial(povms.stabilizer, 4, settings=200), 1),
        (partial(povms.from_stabilizers, [["Y"], ["Y"], ["Z"], ["X"]]), 1),
        (partial(povms.global_haar, 2), 1),
        (partial(povms.from_vectors, tight_frame(50, 4)), 1),
    ],
)
def test_each_is_a_design_of_its_order_and_of_no_higher(make, order):
    povm = make()
    for t in range(1, order + 2):
        if povm.dimension**t <= 512:
            delta = dense_delta(effects_of(povm), t)
            assert delta < 1e-10 if t <= order else delta > 0.05
            assert povms.design_error(povm, t) == pytest.approx(delta, abs=1e-9)


def test_delta_of_large_sets_agrees_with_the_dense_moment():
    vectors = gaussian(2, 900, 21)
    effects = np.einsum("ki,kj->kij", vectors, vectors.conj())
    assert povms.design_error(vectors) == pytest.approx(dense_delta(effects, 2), rel=1e-5)
    assert povms.design_error(povms.mub(1, 11).vectors(), 2) < 1e-10
    assert povms.design_error(povms.mub(10)) == 0


def energy_misfit(povm, matrix):
    """|‖A(ρ)‖² / (its value for an exact design) - 1|, which Lemma 2 bounds by δ."""
    size, count = povm.dimension, povm.settings * povm.outcomes
    norms = np.linalg.norm(matrix) ** 2 + np.trace(matrix).real ** 2
    return abs((paper_map(povm, matrix) ** 2).sum() * count * (size + 1) / (size * norms) - 1)


@pytest.mark.parametrize("kind", list(KINDS)[:5])
def test_lemma_2_is_an_equality_for_exact_designs(kind):
    povm = KINDS[kind]()
    assert energy_misfit(povm, hermitian(povm.dimension, 0)) < 1e-12


def test_lemma_2_holds_for_positive_matrices_only_if_the_design_is_approximate():
    povm = povms.global_haar(3)
    delta = povms.design_error(povm)
    for rank in (1, 2, 8):
        assert energy_misfit(povm, dense.random_density(8, rank, rank)) < delta < 0.5
    # The matrix that the measurement sees least is traceless, so ρ⊗ρ is not positive.
    flat = effects_of(povm).reshape(-1, 64)
    matrix = (1 + 1j) * np.linalg.eigh(flat.T @ flat.conj())[1][:, 0].reshape(8, 8)
    matrix = matrix + matrix.conj().T
    values = np.linalg.eigvalsh(matrix)
    widened = delta * (1 + abs(values).sum() ** 2 / (values**2).sum())
    assert delta < energy_misfit(povm, matrix) < widened


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_every_stabilizer_basis_is_listed_once(n):
    groups = np.sort(paulis.group(paulis.all_groups(n))[0], axis=1)
    assert len(np.unique(groups, axis=0)) == len(groups) == [3, 15, 135, 2295][n - 1]


def test_random_cliffords_reach_all_bases_equally_often():
    generators = paulis.random_groups(3, 30_000, np.random.default_rng(0))
    _, counts = np.unique(np.sort(paulis.group(generators)[0], axis=1), axis=0, return_counts=True)
    assert len(counts) == 135
    assert chisquare(counts).pvalue > 1e-3


def test_probabilities_of_ten_qubits_in_a_random_clifford_basis():
    povm = povms.stabilizer(10, settings=2)
    state = qst.states.random_mps(10, seed=1)
    bits = np.array(list(itertools.product((1, -1), repeat=10)))
    for words, table in zip(
        povm.to_arrays()["stabilizers"], povm.probabilities(state), strict=True
    ):
        assert table.min() > -1e-14
        assert_allclose(table @ bits, [state.expectation(str(word)) for word in words], atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_and_frame_agree_with_dense_matrices(kind):
    povm, rng = KINDS[kind](), np.random.default_rng(0)
    effects, n, d = effects_of(povm), povm.n, povm.d
    state, other = (qst.states.random_mpdo(n, d, kraus=2, seed=seed) for seed in (1, 2))
    rho, train = dense.matrix(state), state.to_train()
    cores, table = trains.stack(train), np.einsum("soij,ji->so", effects, rho).real
    setting, outcomes = (
        rng.integers(povm.settings, size=9),
        rng.integers(povm.base, size=(9, povm.width)),
    )
    index = np.ravel_multi_index(outcomes.T, [povm.base] * povm.width)
    rows, weights = povm.rows(setting, outcomes, CPU), torch.from_numpy(rng.random(9))
    assert_allclose(povm.probabilities(state), table, atol=1e-14)
    assert_allclose(rows.values(cores), table[setting, index], atol=1e-14)

    def contracted(matrix):
        target = trains.stack(qst.MPO.from_dense(matrix, d=d).to_train())
        return tangent.contract(cores, right, target[:, None])

    right = trains.stack(other.to_train())
    total = np.tensordot(weights.numpy(), effects[setting, index], 1)
    assert_allclose(rows.adjoint(cores, right, weights), contracted(total), atol=1e-13)
    summed = qst.MPO.from_train(rows.add_to(train, weights, 3)[0])
    assert_allclose(dense.matrix(summed), dense.tt_svd(rho + total, 3, d), atol=1e-11)

    value, gradient = rows.log_likelihood(cores, weights)
    assert value == pytest.approx(weights.numpy() @ np.log(table[setting, index]))
    above, below = (weights @ rows.log_values(cores + step * right) for step in (1e-6, -1e-6))
    assert_allclose((gradient * right).sum(), (above - below) / 2e-6, rtol=1e-6)

    shares = rng.random(povm.settings) * (np.arange(povm.settings) != 1)
    frame, mapped = povm.frame(shares, CPU), np.tensordot(shares[:, None] * table, effects, 2)
    assert_allclose(dense.matrix(qst.MPO.from_train(frame.apply(train))), mapped, atol=1e-13)
    assert_allclose(frame.contract(cores, right, cores), contracted(mapped), atol=1e-13)
    assert frame.energy(cores) == pytest.approx(shares @ (table**2).sum(1))
    assert povm.frame(0 * shares, CPU).energy(cores) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_shots_follow_the_born_rule_and_survive_a_file(kind, tmp_path):
    povm = KINDS[kind]()
    state = qst.states.random_mpdo(povm.n, povm.d, kraus=2, seed=3)
    qst.write_measurements(tmp_path / "x.npz", qst.simulate(state, povm, [20_000] * povm.settings))
    data = qst.read_measurements(tmp_path / "x.npz")
    assert (data.povm.name, data.n, data.d) == (povm.name, povm.n, povm.d)
    assert np.array_equal(effects_of(data.povm), effects_of(povm))
    expected = 20_000 * np.einsum("soij,ji->so", effects_of(povm), dense.matrix(state)).real
    seen = np.zeros_like(expected)
    index = np.ravel_multi_index(data.outcomes.T, [povm.base] * povm.width)
    seen[data.setting, index] = data.counts
    assert chisquare(seen.ravel(), expected.ravel(), ddof=povm.settings - 1).pvalue > 1e-4


@pytest.mark.parametrize("kind", list(KINDS)[:5])
def test_marginals_of_a_design_are_unbiased(kind):
    povm = KINDS[kind]()
    state = qst.states.random_mpdo(povm.n, povm.d, kraus=1, seed=4)
    rows = np.array(list(np.ndindex(povm.settings, *[povm.base] * povm.width)))
    found = povm.marginals(rows[:, 0], rows[:, 1:], povm.probabilities(state).ravel())
    wanted = [dense.partial_trace(dense.matrix(state), [site], povm.d) for site in range(povm.n)]
    assert_allclose(found, wanted, atol=1e-12)


def test_stabilizers_name_their_basis():
    povm = povms.from_stabilizers([["XX", "ZZ"], ["yi", "iz"]])
    assert_allclose(povm.probabilities(qst.states.ghz(2))[0], [1, 0, 0, 0], atol=1e-14)
    state = qst.states.product(2, pattern="r1")
    assert_allclose(povm.probabilities(state)[1], [0, 1, 0, 0], atol=1e-14)


def test_unit_vectors_in_a_file_are_scaled_to_a_povm(tmp_path):
    np.save(tmp_path / "w.npy", povms.mub(2, 3).vectors().reshape(90, 9))
    povm = load_vectors(tmp_path / "w.npy", d=3)
    assert_allclose(effects_of(povm).sum((0, 1)), np.eye(9), atol=1e-14)
    assert (povm.n, povm.width, povm.base, povms.design_error(povm)) == (2, 1, 90, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (partial(povms.global_sic, 7), "at most 64, but it is 2\\^7"),
        (partial(povms.mub, 11), "at most 1,024"),
        (partial(povms.mub, 5, 3), "59,292 vectors"),
        (partial(povms.mub, 2, 6), "power of a prime"),
        (partial(povms.stabilizer, 5000), "at most 1,024"),
        (partial(povms.stabilizer, 6, bases="all"), "4,922,775 stabilizer bases are too many"),
        (partial(povms.stabilizer, 10, settings=10**9), "limit is 8,192"),
        (partial(povms.stabilizer, 2, 3), "for qubits"),
        (partial(povms.global_haar, 9), "fewer settings"),
        (partial(povms.from_vectors, gaussian(0, 30, 4)), "no POVM: S ="),
        (partial(povms.from_vectors, tight_frame(16, 4).T), "transpose"),
        (partial(povms.from_vectors, np.eye(6)), "not a power"),
        (partial(povms.from_vectors, np.full((4, 2), np.nan)), "NaN"),
        (partial(povms.from_vectors, np.eye(3, 2)), "vector 2 of setting 0 is zero"),
        (partial(povms.from_vectors, [[1, 0], [1]]), "same length"),
        (partial(povms.from_stabilizers, [["XI", "ZI"]]), "do not commute"),
        (partial(povms.from_stabilizers, [["XZ", "XZ"]]), "not independent"),
        (partial(povms.from_stabilizers, [["XX", "-ZZ"]]), "flip that bit"),
        (partial(from_arrays, {"global_kind": "=1+1", "vectors": np.eye(2)}), "must be one of"),
        (partial(from_arrays, {"global_kind": "sic"}), "neither"),
        (partial(povms.design_error, povms.local_sic(2)), "global measurements"),
        (partial(povms.design_error, np.ones((4096, 64)), 3), "the limit is"),
        (
            lambda: qst.simulate(qst.MPO.product([np.diag([2, -1])]), povms.mub(1), 9),
            "not positive",
        ),
    ],
)
def test_limits_and_bad_input_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
