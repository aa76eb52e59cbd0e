"""The batched operations on tangent spaces, against dense tensors."""

import numpy as np
import pytest
import torch

from torchqst.tensor import tangent, trains

BONDS = [[], [3], [2, 5, 3, 4], [4, 3, 1, 2, 4, 4, 2], [7, 3, 9]]


def random_train(bonds, seed=0):
    rng = np.random.default_rng(seed)
    shapes = zip([1, *bonds], [*bonds, 1], strict=True)
    return [torch.from_numpy(rng.normal(size=(left, 4, right))) for left, right in shapes]


def full(cores):
    return trains.to_dense(trains.unstack(cores, [cores.shape[1]] * (len(cores) - 1)))


@pytest.mark.parametrize("products", [0, 10**9], ids=["site by site", "in log n steps"])
@pytest.mark.parametrize("bonds", BONDS, ids=str)
def test_contractions(bonds, products, monkeypatch):
    monkeypatch.setattr(tangent, "_TRANSFER_PRODUCTS", products)
    left, right = (trains.stack(random_train(bonds, seed)) for seed in (0, 1))
    terms = [trains.stack(random_train([2] * len(bonds), seed)) for seed in (2, 3)]
    target = torch.stack(terms, 1)
    expected = torch.stack([(full(left) * full(term)).sum() for term in terms])
    torch.testing.assert_close(tangent.overlaps(left, target), expected)
    for site, found in enumerate(tangent.contract(left, right, target)):
        core = left[site].clone().requires_grad_()
        mixed = full(torch.stack([*left[:site], core, *right[site + 1 :]]))
        (mixed * sum(map(full, terms))).sum().backward()
        torch.testing.assert_close(found, core.grad)


@pytest.mark.parametrize("bonds", BONDS, ids=str)
def test_retraction_is_within_the_bound_of_the_tt_svd(bonds):
    train = random_train(bonds)
    space = tangent.TangentSpace(train)
    torch.testing.assert_close(full(space.stacked(space.point)), trains.to_dense(train))
    other = trains.stack(random_train(bonds, 1))[:, None]
    delta = space.point + space.project(tangent.contract(space.left, space.right, other))
    exact = full(space.stacked(delta))
    torch.testing.assert_close(exact.norm(), delta.norm())
    rounded, discarded = space.retract(delta)
    tails = [
        np.square(np.linalg.svd(exact.reshape(4**cut, -1), compute_uv=False)[bond:]).sum()
        for cut, bond in enumerate(space.bonds, 1)
    ]
    assert trains.bond_dims(rounded) == space.bonds
    assert float(discarded * exact.norm() ** 2) == pytest.approx(sum(tails), abs=1e-6)
    assert (trains.to_dense(rounded) - exact).norm() ** 2 <= sum(tails) * (1 + 1e-9) + 1e-12


@pytest.mark.parametrize("n", [1, 2, 7, 301])
def test_unit_trace(n):
    cores = 30 * trains.stack(random_train([2] * (n - 1)))
    train = trains.unstack(tangent.unit_trace(cores), [2] * (n - 1))
    assert float(trains.inner(trains.identity(n, 2, cores.device), train)) == pytest.approx(1)
