"""All layouts against autograd through a plain contraction, in float64."""

import numpy as np
import pytest
import torch

from torchqst.tensor.kernel import Kernel, gather, tables
from torchqst.tensor.kernel.compiled.layout import CompiledLayout
from torchqst.tensor.kernel.tables import TableLayout
from torchqst.tensor.kernel.trees import TreeLayout


def problem(n, effects, bond, rows, size=4):
    rng = np.random.default_rng(n)
    codes = rng.integers(effects, size=(rows, n))
    vectors = torch.from_numpy(rng.uniform(0.1, 1, (n, effects, size)))
    left, right = torch.from_numpy(rng.uniform(0, 1, (2, n, bond, size, bond)) / bond)
    return codes, vectors, left, right, torch.from_numpy(rng.normal(size=rows))


def plain(codes, vectors, cores):
    v = torch.eye(1, cores[0].shape[0], dtype=torch.float64).expand(len(codes), -1)
    for site, core in enumerate(cores):
        v = torch.einsum("ia,im,amb->ib", v, vectors[site, codes[:, site]], core)
    return v[:, 0]


LAYOUTS = {
    "compiled": lambda codes, vectors, bond: CompiledLayout(
        codes.T.astype(np.uint8, order="C"), vectors, 2, 20
    ),
    "table of 1": lambda codes, vectors, bond: TableLayout(codes, vectors, 1, bond),
    "table of 3": lambda codes, vectors, bond: TableLayout(codes, vectors, 3, bond),
    "tree": lambda codes, vectors, bond: TreeLayout(codes, vectors, 10_000),
    "tree in chunks": lambda codes, vectors, bond: TreeLayout(codes, vectors, 70),
}


@pytest.mark.parametrize("make", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(
    ("n", "effects", "bond", "size"), [(1, 4, 1, 4), (2, 6, 3, 4), (5, 3, 4, 9), (31, 4, 2, 4)]
)
@pytest.mark.parametrize("sparse_terms", [0, 10**9], ids=["sparse product", "embedding_bag"])
def test_layouts_match_autograd(make, n, effects, bond, size, sparse_terms, monkeypatch):
    monkeypatch.setattr(gather, "_SPARSE_TERMS", sparse_terms)
    codes, vectors, left, right, weights = problem(n, effects, bond, 300, size)
    layout = make(codes, vectors, bond)
    cores = left.clone().requires_grad_()
    expected = plain(codes, vectors, cores)
    value, log_scale = layout.values(left, True)
    torch.testing.assert_close(value * log_scale.exp(), expected, rtol=1e-10, atol=0)

    gradient, total = layout.adjoint(left, left, weights, True)
    (weights @ expected.log()).backward()
    torch.testing.assert_close(total, weights @ expected.log())
    torch.testing.assert_close(gradient, cores.grad, rtol=1e-9, atol=1e-10)

    mixed, _ = layout.adjoint(left, right, weights, False)
    for site in {0, n // 2, n - 1}:
        core = left[site].clone().requires_grad_()
        (weights @ plain(codes, vectors, [*left[:site], core, *right[site + 1 :]])).backward()
        torch.testing.assert_close(mixed[site], core.grad, rtol=1e-8, atol=1e-14)


def test_tables_in_chunks_and_without_cached_indices(monkeypatch):
    codes, vectors, left, _, weights = problem(7, 4, 3, 1000)
    expected = TableLayout(codes, vectors, 2, 3).adjoint(left, left, weights, True)
    monkeypatch.setattr(tables, "_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(tables, "_CACHED_INDICES", 0)
    layout = TableLayout(codes, vectors, 2, 3)
    assert len(layout.chunks) == 4
    torch.testing.assert_close(layout.adjoint(left, left, weights, True), expected)


@pytest.mark.parametrize("effects", [4, 400])
def test_float32_survives_1000_sites(effects):
    codes, vectors, cores, _, _ = problem(1000, effects, 2, 50)
    kernel = Kernel(codes, vectors / 8, 4, 50)
    expected = plain(codes, vectors, cores).log() - 1000 * np.log(8)
    assert expected.max() < -1000
    torch.testing.assert_close(kernel.log_values(cores.float()), expected, rtol=0, atol=1e-3)
    total, gradient = kernel.log_likelihood(cores.float(), torch.ones_like(expected))
    torch.testing.assert_close(total, expected.sum(), rtol=1e-6, atol=0)
    # The value is linear in each core.
    torch.testing.assert_close(
        (gradient * cores).sum((1, 2, 3)), torch.full((1000,), 50.0).double(), rtol=1e-3, atol=0
    )
