"""PGD and PSGD with their defaults."""

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.solvers.support import codes, configured, finish, fit, sic_shots
from torchqst.solvers.baselines import product_of_marginals
from torchqst.solvers.group import Group
from torchqst.solvers.least_squares.loss import LeastSquares
from torchqst.solvers.schedules import Constant, Geometric
from torchqst.tensor import trains

CPU = torch.device("cpu")


def error(*overrides):
    solver, truth = configured(*overrides)
    return dense.relative_error(dense.matrix(finish(solver).state), dense.matrix(truth))


def test_loss_and_gradient_with_unequal_settings():
    bases = ["XYZ", "ZZY", "YXX", "ZXZ"]
    truth, state = (qst.states.random_mpdo(3, kraus=2, seed=seed) for seed in (1, 2))
    data = qst.simulate(truth, qst.povms.from_bases(bases), [40, 7, 0, 90])

    def expected(rho):
        total = 0
        for setting in np.flatnonzero(data.setting_shots):
            effects = [
                np.array([np.eye(2) + sign * dense.PAULI[letter] for sign in (1, -1)]) / 2
                for letter in bases[setting]
            ]
            seen, mine = np.zeros((2, 2, 2)), data.setting == setting
            seen[tuple(data.outcomes[mine].T)] = data.counts[mine]
            residual = dense.probabilities(rho, effects) - seen / seen.sum()
            total += seen.sum() / data.shots * (residual**2).sum()
        return total

    loss, cores = LeastSquares(data, CPU, Group()), trains.stack(state.to_train())
    assert loss.excess(cores) + loss.constant == pytest.approx(expected(dense.matrix(state)))
    shift = 1e-3 * torch.from_numpy(np.random.default_rng(0).normal(size=cores[1].shape))
    train = state.to_train()
    ends = [
        expected(dense.matrix(qst.MPO.from_train([train[0], train[1] + s, train[2]])))
        for s in (shift, -shift)
    ]
    slope = 2 * float((loss.gradient(cores, cores, cores)[1] * shift).sum())
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-7)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("solver", "bound"), [("pgd", 0.06), ("psgd", 0.12)])
def test_defaults_converge_on_a_pure_state(solver, bound, seed):
    setup = ("n=5", "max_bond=4", "shots=300000", "state.kraus=1", f"seed={seed}")
    assert error(f"solver={solver}", *setup) < bound


@pytest.mark.parametrize("kraus", [2, 10])
def test_defaults_are_no_worse_than_the_papers_settings(kraus):
    setups = [
        ("n=5", "max_bond=4", "shots=3000", f"state.kraus={kraus}", f"seed={seed}")
        for seed in range(3)
    ]
    paper, pgd, psgd = (
        np.mean([error(choice, *setup) for setup in setups])
        for choice in ("experiment=paper_pgd", "solver=pgd", "solver=psgd")
    )
    assert max(pgd, psgd) <= paper


@pytest.mark.parametrize(("bond", "shots"), [(1, 20_000), (4, 200_000)])
def test_auto_finds_the_bond(bond, shots):
    truth = qst.states.random_mps(4, bond=bond, seed=3)
    found = fit(sic_shots(truth, shots), qst.PGD())
    assert found.choices["max_bond"] == bond
    assert found.state.relative_error(truth) < 0.06


def test_the_result_is_hermitian_with_trace_one():
    data = sic_shots(qst.states.rotate(qst.states.ghz(4)), 5000)
    rho = dense.matrix(fit(data, qst.PGD(), max_bond=3).state)
    np.testing.assert_allclose(rho, rho.conj().T, atol=1e-14)
    assert np.trace(rho) == pytest.approx(1)


@pytest.mark.parametrize("init", ["random", "spectral", qst.states.ghz(4)], ids=str)
def test_every_start_reaches_the_state(init):
    truth = qst.states.random_mps(4, seed=5)
    found = fit(sic_shots(truth, 100_000), qst.PGD(), max_bond=4, init=init)
    assert found.state.relative_error(truth) < 0.1


@pytest.mark.parametrize(
    ("schedule", "steps"),
    [(Geometric(mu0=0.5, decay=0.5), [4, 2, 1]), (Constant(mu0=0.25), [2, 2, 2])],
)
def test_schedules_set_the_step(schedule, steps):
    method = qst.PGD(holdout=0, tolerance=0, max_iterations=3)
    data = sic_shots(qst.states.w(3), 1000)
    result = qst.reconstruct(data, solver=method, max_bond=4, schedule=schedule, intervals=False)
    assert [epoch["step_size"] for epoch in result.history] == pytest.approx(steps)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("method", "projection"), [(qst.PGD, "tangent"), (qst.PGD, "exact"), (qst.PSGD, "tangent")]
)
def test_a_diverging_run_says_why(method, projection, seed):
    data, solver = sic_shots(qst.states.w(4), 2000, seed), method(projection=projection, holdout=0)
    with pytest.raises(qst.DivergenceError, match="diverged in epoch"):
        fit(data, solver, max_bond=4, seed=seed, schedule=Constant(mu0=1e6))


@pytest.mark.parametrize("seed", [0, 1])
def test_exact_psgd_with_far_too_long_a_step_is_never_silent(seed):
    """Its iterates stay bounded and wander, so they pass the limit on the loss only by chance."""
    data = sic_shots(qst.states.w(4), 2000, seed)
    solver = qst.PSGD(projection="exact", holdout=0, max_iterations=10)
    try:
        found = fit(data, solver, max_bond=4, seed=seed, schedule=Constant(mu0=1e6))
    except qst.DivergenceError as error:
        assert "diverged in epoch" in str(error)
    else:
        assert "not_converged" in codes(found) and found.scores.fit > found.scores.product


def test_least_squares_warns_past_its_limit():
    truth = qst.states.random_mpdo(30)
    assert "least_squares_limit" in codes(fit(sic_shots(truth, 3000), qst.PGD(), max_bond=4))


def test_twenty_qubits_beat_the_maximally_mixed_state():
    truth = qst.states.random_mpdo(20)
    found = fit(sic_shots(truth, 30_000), qst.PGD(), max_bond=4)
    assert found.state.relative_error(truth) < qst.states.maximally_mixed(20).relative_error(truth)
    assert "least_squares_limit" not in codes(found)


def test_the_cap_on_the_bond_is_reported():
    data = sic_shots(qst.states.random_mps(4, seed=1), 50_000)
    assert "bond_too_small" in codes(fit(data, qst.PGD(bond_cap=2)))


@pytest.mark.parametrize("method", [qst.PGD(), qst.PSGD()], ids=["pgd", "psgd"])
@pytest.mark.parametrize(("n", "shots"), [(14, 3000), (10, 3000)])
def test_defaults_do_not_lose_to_the_product_of_marginals(method, n, shots):
    for seed in range(2):
        truth = qst.states.random_mpdo(n, seed=seed)
        data = qst.simulate(truth, qst.povms.local_sic(n), shots, seed=seed)
        found = fit(data, method, max_bond=4, seed=seed)
        product = product_of_marginals(data, CPU)
        assert found.state.relative_error(truth) <= product.relative_error(truth) + 1e-9


def test_few_shots_of_a_strong_correlation_still_beat_the_product():
    truth = qst.states.rotate(qst.states.w(3))
    assert fit(sic_shots(truth, 400), qst.PSGD(), max_bond=4).state.relative_error(truth) < 0.7


@pytest.mark.parametrize("method", [qst.PGD, qst.PSGD])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_bond_beyond_the_chain_changes_nothing(method, init):
    data = sic_shots(qst.states.w(3), 2000)
    usable, beyond = (
        fit(data, method(max_iterations=3), max_bond=bond, init=init) for bond in (4, 1024)
    )
    assert beyond.choices == usable.choices
    assert all(map(torch.equal, beyond.state.cores, usable.state.cores))
