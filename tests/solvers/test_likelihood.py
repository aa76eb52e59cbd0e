"""The parts of maximum likelihood: the model, its gradient and the optimiser."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der

import torchqst as qst
from scripts.benchmarking.operations import as_on_a_gpu
from tests import dense
from torchqst.solvers.group import Group
from torchqst.solvers.likelihood import lbfgs
from torchqst.solvers.likelihood.models.model import Chain, Model
from torchqst.solvers.likelihood.models.size import Size, uniform
from torchqst.solvers.likelihood.objectives import Likelihood, Penalized, on_parameters

CPU = torch.device("cpu")


def random_parameters(model):
    return torch.from_numpy(np.random.default_rng(0).normal(size=model.isometries.count))


def plain_density(model, x):
    """The model's dense state by plain complex autograd, with QR for the isometries."""
    raw = torch.view_as_complex(x.view(*model.isometries.shape, 2))
    psi = torch.ones(1, 1, 1, dtype=raw.dtype)
    for core, left, right in zip(raw, model.size.bonds, model.size.bonds[1:], strict=False):
        core = core[:left, :, :, :right]
        q, r = torch.linalg.qr(core.flatten(1).mH)
        core = (q * r.diagonal().sgn()).mH.reshape(core.shape)
        psi = torch.einsum("xya,aikb->xiykb", psi, core).flatten(2, 3).flatten(0, 1)
    return psi[..., 0] @ psi[..., 0].mH


@pytest.mark.parametrize(
    ("povm", "kappa", "kraus"),
    [
        (qst.povms.local_sic(5), 3, 1),
        (qst.povms.pauli(4), 2, 3),
        (qst.povms.local_haar(4, settings=30), 4, 2),
        (qst.povms.local_sic(3, 3), 2, 2),
    ],
    ids=["sic", "pauli", "haar", "qutrits"],
)
def test_loss_and_gradient_match_autograd(povm, kappa, kraus):
    data = qst.simulate(qst.states.random_mpdo(povm.n, povm.d, kraus=2), povm, 300)
    effects = [
        dense.kron(povm.effects[np.arange(povm.n), povm.choices[setting], outcome])
        for setting, outcome, _ in (data[row] for row in range(len(data)))
    ]
    model = Model(Size(uniform(povm.n, kappa), kraus), povm.d, CPU)
    x = random_parameters(model).requires_grad_()
    probabilities = torch.einsum(
        "kij,ji->k", torch.from_numpy(np.array(effects)), plain_density(model, x)
    )
    expected = -torch.from_numpy(data.counts / data.shots) @ probabilities.real.log()
    expected.backward()
    for precision, tolerance in (("double", 1e-10), ("single", 1e-4)):
        value, gradient = on_parameters(model, Likelihood(data, CPU, Group(), precision))(x)
        assert value == pytest.approx(expected.item(), abs=tolerance)
        torch.testing.assert_close(gradient, x.grad, atol=tolerance, rtol=0)


@pytest.mark.parametrize("noise", ["none", "depolarizing", "any"])
@pytest.mark.parametrize(
    ("bonds", "d", "kraus"), [((1, 2, 4, 1, 3, 2, 1), 2, 1), ((1, 3, 2, 4, 1), 3, 2)]
)
def test_the_compiled_model_matches_autograd(bonds, d, kraus, noise, monkeypatch):
    compiled = Model(Size(bonds, kraus, noise), d, CPU)
    monkeypatch.setattr("torchqst.solvers.likelihood.models.model.COMPILED_SITES", 100)
    plain = Model(Size(bonds, kraus, noise), d, CPU)
    assert compiled._on_host is not None and plain._on_host is None
    rng = np.random.default_rng(0)
    count = plain.isometries.count + (plain.channels.count if plain.channels else 0)
    x = torch.from_numpy(rng.normal(size=count))
    for dtype, tolerance in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
        (train, back), (expected, by_autograd) = (m.linearized(x, dtype) for m in (compiled, plain))
        slope = torch.from_numpy(rng.normal(size=train.shape)).to(dtype)
        torch.testing.assert_close(train, expected, atol=tolerance, rtol=0)
        torch.testing.assert_close(back(slope), by_autograd(slope), atol=tolerance, rtol=0)


def test_the_penalty_has_the_slope_of_its_values():
    data = qst.simulate(qst.states.w(4), qst.povms.local_sic(4), 100)
    model, likelihood = (
        Model(Size(uniform(4, 2), 3), 2, CPU),
        Likelihood(data, CPU, Group(), "double"),
    )
    x = random_parameters(model)
    step = 1e-6 * x.flip(0)
    (above, _), (value, gradient), (below, _) = (
        on_parameters(model, Penalized(likelihood, model.correlation, 50))(x + sign * step)
        for sign in (1, 0, -1)
    )
    assert value > on_parameters(model, likelihood)(x)[0] + 0.1
    assert float(gradient @ step) == pytest.approx((above - below) / 2, rel=1e-5)


def test_any_parameters_give_a_density_matrix():
    model = Model(Size(uniform(5, 3), 2), 2, CPU)
    x = 100 * random_parameters(model)
    rho = dense.matrix(model.purification(x).to_mpo())
    np.testing.assert_allclose(rho, plain_density(model, x).numpy(), atol=1e-13)
    assert np.trace(rho) == pytest.approx(1)
    assert np.linalg.eigvalsh(rho).min() > -1e-14


def test_a_warm_start_at_a_larger_size_keeps_the_state():
    small, large = Model(Size(uniform(5, 2), 2), 2, CPU), Model(Size(uniform(5, 4), 3), 2, CPU)
    state = small.purification(random_parameters(small))
    grown = large.purification(large.parameters(Chain.of(state), 0, np.random.default_rng(0)))
    assert dense.relative_error(dense.matrix(grown.to_mpo()), dense.matrix(state.to_mpo())) < 1e-4


@pytest.mark.parametrize("setting", [nullcontext, as_on_a_gpu], ids=["numpy", "torch"])
def test_the_direction_is_that_of_dense_bfgs_updates(setting):
    rng = np.random.default_rng(0)
    gradient, steps = rng.normal(size=9), rng.normal(size=(5, 9))
    changes = steps * rng.uniform(0.5, 3, steps.shape)
    inverse = np.eye(9) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps, changes, strict=True):
        away = np.eye(9) - np.outer(step, change) / (step @ change)
        inverse = away @ inverse @ away.T + np.outer(step, step) / (step @ change)
    state = {"x": gradient, "gradient": gradient, "steps": steps, "changes": changes}
    with setting():
        found = lbfgs._direction({name: torch.from_numpy(array) for name, array in state.items()})
    np.testing.assert_allclose(found.numpy(), -inverse @ gradient, atol=1e-12)


def test_lbfgs_solves_rosenbrocks_problem():
    def objective(x):
        return rosen(x.numpy()), torch.from_numpy(rosen_der(x.numpy()))

    state = lbfgs.start(objective, torch.zeros(10, dtype=torch.float64))
    for _ in range(120):
        state = lbfgs.iterate(objective, state)
    np.testing.assert_allclose(state["x"], 1, atol=1e-6)
