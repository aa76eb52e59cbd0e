import pickle

import numpy as np
import pytest
import torch
from detector_cases.simulator import Readout, periodic_states

import torchqst as qst
from tests import dense
from torchqst import povms
from torchqst.errors import InputError
from torchqst.measurement import select_sites
from torchqst.measurement.counting.imputing import imputed
from torchqst.measurement.counts import hash_data
from torchqst.measurement.detectors.channels import Joint, Neighbours
from torchqst.measurement.detectors.crosstalk import Crosstalk
from torchqst.measurement.readout import check_confusion, estimate_confusion, fold_readout
from torchqst.tensor import trains

CPU = torch.device("cpu")


def enumerated(single, pair):
    """Λ [prepared, outcome], by adding up every pattern of flips."""
    n, bits = len(single), periodic_states(len(single), len(single))
    matrix = np.zeros((2**n, 2**n))
    for row, x in zip(matrix, bits, strict=True):
        padded = np.pad(x, 1)
        q = single[range(n), padded[:-2], x, padded[2:]]
        p = pair[range(n - 1), x[:-1], x[1:]]
        for h in bits[: 2 ** (n - 1), 1:]:
            flipped = bits ^ x ^ np.pad(h, (1, 0)) ^ np.pad(h, (0, 1))
            row += np.where(h, p, 1 - p).prod() * np.where(flipped, q, 1 - q).prod(1)
    return matrix


def table(povm, rho):
    effects = povm.effects[range(povm.n), povm.choices]
    return np.stack([dense.probabilities(rho, list(own)).ravel() for own in effects])


def frequencies(data):
    found = np.zeros((data.povm.settings, data.povm.base**data.n))
    index = np.ravel_multi_index(data.outcomes.T, [data.povm.base] * data.n)
    found[data.setting, index] = data.counts
    return found / found.sum(1, keepdims=True)


def exact_counts(matrix, n, shots=1e9):
    bits = periodic_states(n, n)
    return np.repeat(bits, 2**n, axis=0), np.tile(bits, (2**n, 1)), shots * matrix.ravel()


RNG = np.random.default_rng(3)
SINGLE, PAIR = RNG.uniform(0.01, 0.06, (7, 2, 2, 2)), RNG.uniform(0, 0.04, (6, 2, 2))
MATRIX = enumerated(SINGLE, PAIR)
STATE = qst.states.add_noise(qst.states.random_mps(7, seed=1), 0.05)
RHO = dense.matrix(STATE)
# With few settings all outcomes are listed, and with many the channel is a train.
ANALYSERS = {
    "listed": povms.pauli(7, settings=6),
    "chain": povms.pauli(7, settings=150),
    "chain of unitaries": povms.local_haar(7, settings=130),
}


@pytest.mark.parametrize("ideal", ANALYSERS.values(), ids=ANALYSERS)
def test_probabilities_and_gradient_against_dense_matrices(ideal):
    povm = Crosstalk(ideal, Neighbours(SINGLE, PAIR))
    data = qst.simulate(STATE, povm, 600)
    expected = (table(ideal, RHO) @ MATRIX)[data.setting, data.outcomes @ 2 ** np.arange(7)[::-1]]
    rows, cores = povm.rows(data.setting, data.outcomes, CPU), trains.stack(STATE.to_train())
    assert np.allclose(rows.values(cores), expected, rtol=1e-8, atol=0)
    assert np.allclose(rows.log_values(cores.float()), np.log(expected), atol=1e-3)
    weights = torch.from_numpy(data.counts / data.shots)
    total, gradient = rows.log_likelihood(cores, weights)
    step = 1e-7 * torch.from_numpy(np.random.default_rng(0).normal(size=cores.shape)) * (cores != 0)
    moved = rows.log_likelihood(cores + step, weights)[0]
    assert float(moved - total) == pytest.approx(float((gradient * step).sum()), rel=1e-3)
    cores.requires_grad_()
    (followed,) = torch.autograd.grad(weights @ rows.log_values(cores), cores)
    assert torch.allclose(followed * (cores != 0), gradient * (cores != 0))


@pytest.mark.parametrize("name", ["listed", "chain", "joint"])
def test_samples_and_their_imputed_outcomes(name):
    ideal = ANALYSERS.get(name, ANALYSERS["listed"])
    povm = Crosstalk(ideal, Joint(MATRIX, 7, 2) if name == "joint" else Neighbours(SINGLE, PAIR))
    shots = np.zeros(ideal.settings, int)
    shots[:2] = 40_000
    data, clean = qst.simulate(STATE, povm, shots), table(ideal, RHO)[:2]
    seen = imputed(data, STATE, np.random.default_rng(0))
    for counts, expected in ((data, clean @ MATRIX), (seen, clean)):
        with np.errstate(invalid="ignore"):
            found = frequencies(counts)[:2]
        # χ² on 254
        assert 40_000 * ((found - expected) ** 2 / expected).sum() < 380


@pytest.mark.parametrize("sites", [[0], [3], [6, 5], [0, 6], [2, 3, 4]])
def test_corrected_shots_have_the_ideal_mean(sites):
    povm, bits = Crosstalk(ANALYSERS["chain"], Neighbours(SINGLE, PAIR)), periodic_states(7, 7)
    means = MATRIX @ povm.corrected(np.zeros(128, int), bits, sites)
    ideal = np.eye(2 ** len(sites))[bits[:, sites] @ 2 ** np.arange(len(sites))[::-1]]
    assert abs(means - ideal).max() < 3e-4


def test_a_calibration_gives_back_the_flips():
    channel = estimate_confusion(*exact_counts(MATRIX, 7)).channel
    assert isinstance(channel, Neighbours) and abs(channel.matrix - MATRIX).max() < 1e-6


@pytest.mark.parametrize("period", [1, 3])
def test_weak_pair_flips_all_along_a_chain_show_in_their_sum(period):
    """No single edge would show 0.04%."""
    shots = 16_000 // 2**period
    found = Readout([0.0004] * 99).calibrate(period, shots, np.random.default_rng(0))
    assert 0.0002 < found.channel.pair[:, 0, 0].mean() < 0.0008
    assert found.channel.is_partial == (period == 1)


def test_dependence_on_a_neighbour_is_found_on_its_side():
    found = Readout([0.0] * 19, right=0.03).calibrate(3, 5000, np.random.default_rng(0))
    states = np.zeros((3, 20), int)
    states[1, 8] = states[2, 10] = 1
    assert np.allclose(found.channel.rates(states)[:, 9], [0.02, 0.02, 0.05], atol=0.008)


def test_independent_errors_stay_single_sites():
    rng, alarms = np.random.default_rng(0), 0
    for period in [1, 3] * 100:
        prepared = np.repeat(periodic_states(5, period), 500, axis=0)
        read = Readout([0.0] * 4).read(prepared, rng)
        try:
            found = estimate_confusion(prepared, read)
        except InputError:
            found = None
        if found is None or found.channel is not None:
            alarms += 1
        else:
            zeros = (read * (1 - prepared)).sum(0) / (1 - prepared).sum(0)
            assert np.allclose(found[:, 0, 1], zeros, rtol=1e-12)
            assert fold_readout(povms.local_haar(5, settings=1), found).local.calibration
    assert alarms <= 3


def distant_flips(n, period, sites):
    rng = np.random.default_rng(0)
    prepared = np.repeat(periodic_states(n, period), 3000, axis=0)
    read = Readout([0.0] * (n - 1)).read(prepared, rng)
    read[:, sites] ^= rng.random((len(read), 1)) < 0.02
    return prepared, read


def test_distant_correlations_need_all_prepared_states():
    assert isinstance(estimate_confusion(*distant_flips(4, 4, [0, 2])).channel, Joint)
    with pytest.raises(InputError, match=r"sites 0 and 2 are misread together.*all 16 prepared"):
        estimate_confusion(*distant_flips(4, 1, [0, 2]))
    with pytest.raises(InputError, match="sites 3 and 17 are misread together"):
        estimate_confusion(*distant_flips(20, 3, [3, 17]))


def test_a_joint_matrix_for_any_local_measurement():
    rng, rho = np.random.default_rng(0), dense.random_density(4, 2, 1)
    matrix = 0.9 * np.eye(16) + 0.1 * rng.dirichlet(np.ones(16), 16)
    povm = fold_readout(povms.local_sic(2), matrix)
    data = qst.simulate(qst.MPO.from_dense(rho), povm, 10**9)
    assert np.allclose(frequencies(data), table(povms.local_sic(2), rho) @ matrix, atol=1e-4)
    single = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.99, 0.01], [0.03, 0.97]]])
    product, plain = (fold_readout(povms.pauli(2), c) for c in (dense.kron(single), single))
    assert np.allclose(product.local.effects, plain.effects)


PAIRS = Readout([0.03, 0.0, 0.0]).calibrate(3, 3000, np.random.default_rng(0))
SMALL = enumerated(SINGLE[:3], PAIR[:2])


@pytest.mark.parametrize(("confusion", "n"), [(PAIRS, 4), (SMALL, 3)], ids=["counts", "matrix"])
def test_files_merges_and_hashes_keep_the_correlations(tmp_path, confusion, n):
    state = qst.states.random_mps(n, seed=2)
    confusion = check_confusion(pickle.loads(pickle.dumps(confusion)))
    data = qst.simulate(state, fold_readout(povms.pauli(n, settings=5), confusion), 500)
    qst.write_measurements(tmp_path / "a.npz", data)
    again = qst.read_measurements(tmp_path / "a.npz")
    assert np.allclose(again.povm.channel.matrix, data.povm.channel.matrix, atol=1e-14)
    plain = qst.Counts(data.povm.analysers, data.outcomes, data.counts, setting=data.setting)
    assert hash_data(again) == hash_data(data) != hash_data(plain)
    more = qst.simulate(state, fold_readout(povms.pauli(n, settings=5, seed=1), confusion), 500)
    assert (data + more).povm.channel is data.povm.channel and (data + more).povm.settings > 5
    with pytest.raises(InputError, match="cannot be merged"):
        data + plain
    with pytest.raises(InputError, match=r"Use \.npz"):
        qst.write_measurements(tmp_path / "a.csv", data)


def test_correlations_are_not_lost_in_silence():
    with pytest.raises(InputError, match="have lost the correlations"):
        fold_readout(povms.pauli(2), PAIRS[:2])
    with pytest.raises(InputError, match="do not measure sites 1"):
        fold_readout(povms.from_bases(["XIZZ"]), PAIRS)
    with pytest.raises(InputError, match="already"):
        fold_readout(fold_readout(povms.pauli(4), PAIRS), PAIRS)


@pytest.mark.parametrize("is_exact", [False, True])
def test_chosen_sites_keep_their_errors_or_name_the_site_that_they_need(is_exact):
    single, pair = np.full((3, 2, 2, 2), 0.02), np.full((2, 2, 2), 0.03)
    single[0, :, :, 1] = 0.06
    matrix, rho = enumerated(single, pair), dense.random_density(8, 2, 0)
    confusion = matrix if is_exact else estimate_confusion(*exact_counts(matrix, 3))
    data = qst.simulate(qst.MPO.from_dense(rho), fold_readout(povms.pauli(3), confusion), 10**11)
    for sites in ([1, 0], [2], [2, 1], [1, 0, 2]):
        chosen = select_sites(data, sites)
        state = qst.MPO.from_dense(dense.partial_trace(rho, sites))
        rows = chosen.povm.rows(chosen.setting, chosen.outcomes, CPU)
        found = rows.values(trains.stack(state.to_train()))
        assert np.allclose(found, frequencies(chosen).ravel(), atol=1e-4)
    with pytest.raises(InputError, match="depend on the state of site 1"):
        select_sites(data, [0, 2])
