"""Doubling and orthonormal rows against their definitions, in PyTorch and compiled."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from torchqst.tensor import linalg
from torchqst.tensor.basis import gell_mann, hermitian_basis
from torchqst.tensor.doubling import double, shell_order
from torchqst.tensor.native.doubling import double_cores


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
    found, gradient = torch.zeros_like(expected, dtype=dtype), torch.zeros_like(cores)
    slope = random(expected.shape, torch.float64)
    operands = cores.detach().numpy(), np.array(bonds), gell_mann(d), shell_order(kappa)
    double_cores(found.numpy(), *operands, None)
    double_cores(slope.to(dtype).numpy(), *operands, gradient.numpy())
    tolerance = {"rtol": 0, "atol": 1e-11 if dtype == torch.float64 else 1e-4}
    assert torch.equal(found[expected == 0], expected[expected == 0].to(dtype))
    torch.testing.assert_close(found.double(), expected, **tolerance)
    (by_autograd,) = torch.autograd.grad((expected * slope).sum(), cores)
    torch.testing.assert_close(gradient, by_autograd, **tolerance)


def test_a_single_core_with_unequal_bonds():
    core, slope = random((3, 2, 2, 5)).requires_grad_(), random((9, 4, 25), torch.float64)
    trains = double(core[None])[0], by_definition(core)
    torch.testing.assert_close(*trains)
    torch.testing.assert_close(*(torch.autograd.grad((t * slope).sum(), core) for t in trains))


def test_orthonormal_rows_match_qr():
    counts = [1, 5, 2, 4, 3]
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
