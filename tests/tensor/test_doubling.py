"""Doubling and orthonormal rows against their definitions, in PyTorch and compiled."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from torchqst.tensor import linalg
from torchqst.tensor.basis import hermitian_basis
from torchqst.tensor.doubling import double, shell_order


def by_definition(core):
    """One unpadded core (left, d, K, right)."""
    left, d, _, right = core.shape
    basis = hermitian_basis(d, core.device)
    pairs = torch.einsum("mji,aikb,cjke->acmbe", basis, core, core.conj())
    real = (pairs.real + pairs.imag.transpose(0, 1)).reshape(left**2, d * d, right**2)
    return real[np.argsort(shell_order(left), None)][..., np.argsort(shell_order(right), None)]


def random(shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("bonds", "d", "kraus"),
    [
        ([1, 2, 1], 2, 2),
        ([1, 2, 5, 3, 4, 4, 1, 1], 2, 1),
        ([1, 3, 2, 6, 1], 3, 2),
        ([2] * 5, 2, 32),
    ],
)
def test_each_cut_uses_its_leading_indices(bonds, d, kraus, dtype):
    n, kappa = len(bonds) - 1, max(bonds) + 1
    cores = random((n, kappa, d, kraus, kappa)).requires_grad_()
    expected = torch.zeros(n, kappa**2, d * d, kappa**2, dtype=torch.float64)
    for site, (left, right) in enumerate(pairwise(bonds)):
        expected[site, : left**2, :, : right**2] = by_definition(cores[site, :left, :, :, :right])
    found, slope = double(cores, bonds, dtype), random(expected.shape, torch.float64)
    tolerance = {"rtol": 0, "atol": 1e-11 if dtype == torch.float64 else 1e-4}
    assert found.dtype == dtype
    assert torch.equal(found[expected == 0], expected[expected == 0].to(dtype))
    torch.testing.assert_close(found.double(), expected, **tolerance)
    gradients = [torch.autograd.grad((train * slope).sum(), cores) for train in (found, expected)]
    torch.testing.assert_close(*gradients, **tolerance)


def test_a_single_core_with_unequal_bonds():
    core = random((3, 2, 2, 5))
    torch.testing.assert_close(double(core[None])[0], by_definition(core))


@pytest.mark.parametrize("bonds", [[1, 2, 2, 1], [1, 3, 2, 2, 1], [1, 0, 2, 2, 1]])
def test_bonds_must_fit_the_cores(bonds):
    with pytest.raises(ValueError, match="5 sizes that fit"):
        double(random((4, 2, 2, 1, 2)), bonds)


@pytest.mark.parametrize("counts", [[3, 5], [1, 5, 2, 4, 3]], ids=["torch", "compiled"])
def test_orthonormal_rows_match_qr(counts):
    present = torch.arange(5) < torch.tensor(counts)[:, None]
    raw = random((len(counts), 5, 7)).requires_grad_()
    expected = torch.zeros_like(raw)
    for item, count in enumerate(counts):
        q, r = torch.linalg.qr(raw[item, :count].T)
        expected[item, :count] = (q * r.diagonal().real.sign()).T
    absent = torch.diag_embed(~present).to(raw.dtype)
    found = linalg.orthonormal_rows(raw * present[..., None], absent)
    torch.testing.assert_close(found, expected)
    slope = raw.detach().flip(1, 2)
    gradients = [torch.autograd.grad((rows * slope).real.sum(), raw) for rows in (found, expected)]
    torch.testing.assert_close(*gradients)
