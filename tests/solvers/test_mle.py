"""Maximum likelihood with nothing given."""

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.solvers.support import codes, fit, sic_shots
from torchqst.solvers.baselines import product_of_marginals


@pytest.mark.parametrize(
    "povm",
    [
        qst.povms.local_sic(5),
        qst.povms.pauli(5),
        qst.povms.pauli(5, bases="periodic"),
        qst.povms.local_haar(5, settings=200),
        qst.povms.local_sic(3, 3),
    ],
    ids=["sic", "pauli", "periodic", "haar", "qutrits"],
)
def test_a_pure_state_comes_back_physical(povm):
    truth = qst.states.random_mps(povm.n, povm.d, seed=2)
    found = fit(qst.simulate(truth, povm, 20_000), qst.MLE())
    rho = dense.matrix(found.state)
    assert np.vdot(dense.matrix(truth), rho).real > 0.99
    assert np.linalg.eigvalsh(rho).min() > -1e-12
    assert not found.warnings


@pytest.mark.parametrize(
    ("truth", "bond", "is_pure"),
    [
        (qst.states.random_mps(8, bond=9, seed=1), 9, True),
        (qst.states.add_noise(qst.states.rotate(qst.states.cluster(10)), 0.05), 4, False),
        (qst.states.rotate(qst.states.product(8)), 1, True),
    ],
    ids=["pure", "noisy", "product"],
)
def test_auto_finds_the_size(truth, bond, is_pure):
    found = fit(sic_shots(truth, 40_000), qst.MLE())
    assert (found.choices["max_bond"], found.choices["kraus"] == 1) == (bond, is_pure)
    assert found.state.relative_error(truth) < 0.12


@pytest.mark.parametrize("seed", range(3))
def test_a_w_state_is_found_despite_its_local_minima(seed):
    truth = qst.states.w(40)
    assert fit(sic_shots(truth, 30_000, seed), qst.MLE(), seed=seed).state.inner(truth) > 0.95


def test_few_shots_of_a_very_mixed_state_are_not_overfitted():
    ratios = []
    for seed in range(4):
        truth = qst.states.random_mpdo(8, kraus=10, seed=seed)
        data = sic_shots(truth, 3000, seed)
        product = product_of_marginals(data, torch.device("cpu"))
        found = fit(data, qst.MLE(), seed=seed).state
        ratios.append(found.relative_error(truth) / product.relative_error(truth))
    assert max(ratios) < 1.1


@pytest.mark.parametrize("seed", range(3))
def test_many_shots_of_a_very_mixed_state_show_its_correlations(seed):
    truth = qst.states.random_mpdo(6, kraus=10, seed=seed)
    data = sic_shots(truth, 100_000, seed)
    product = product_of_marginals(data, torch.device("cpu"))
    found = fit(data, qst.MLE(), seed=seed).state
    assert found.relative_error(truth) < 0.8 * product.relative_error(truth)


def test_each_choice_can_be_fixed():
    data = sic_shots(qst.states.w(5), 5000)
    for holdout in (0, 0.2):
        found = fit(data, qst.MLE(kraus=3, penalty=2.0, holdout=holdout), max_bond=9)
        assert found.choices == {"max_bond": 9, "kraus": 3, "penalty": 2.0}
        assert (max(found.purification.bond_dims), found.purification.kraus) == (3, 3)
    with pytest.raises(qst.InputError, match="nothing can be chosen"):
        fit(data, qst.MLE(holdout=0))


@pytest.mark.parametrize("init", ["random", "spectral", qst.states.ghz(4)], ids=str)
def test_every_start_reaches_the_state(init):
    truth = qst.states.random_mps(4, seed=5)
    assert fit(sic_shots(truth, 20_000), qst.MLE(), init=init).state.inner(truth) > 0.99


def test_the_cap_on_the_bond_is_reported():
    data = sic_shots(qst.states.random_mps(6, bond=16, seed=1), 20_000)
    assert "bond_too_small" in codes(fit(data, qst.MLE(bond_cap=4)))
    assert "bond_too_small" not in codes(fit(data, qst.MLE()))


def test_row_order_does_not_matter():
    data = qst.simulate(qst.states.random_mpdo(4, kraus=2), qst.povms.pauli(4), 8000)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(len(data)), data.counts))
    shuffled = qst.Counts(data.povm, data.outcomes[rows], setting=data.setting[rows])
    first, second = (dense.matrix(fit(each, qst.MLE()).state) for each in (data, shuffled))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("method", [qst.MLE(), qst.PGD(), qst.PSGD()], ids=lambda m: m.name)
def test_one_site_and_two_shots(method):
    truth = qst.states.rotate(qst.states.product(1))
    assert fit(sic_shots(truth, 20_000), method).state.relative_error(truth) < 0.05
    two = qst.reconstruct(sic_shots(qst.states.w(3), 2), solver=method)
    assert np.isfinite(dense.matrix(two.state)).all() and "no_intervals" in codes(two)
