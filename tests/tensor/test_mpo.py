import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests import dense
from torchqst import states
from torchqst.errors import DivergenceError, InputError
from torchqst.tensor import MPO, PurifiedMPO, linalg, trains
from torchqst.tensor.tangent import TangentSpace, contract


@pytest.fixture(params=[(4, 2), (3, 3), (1, 2)], ids=str)
def pair(request):
    n, d = request.param
    a, b = dense.random_density(d**n, 3, 0), dense.random_density(d**n, 2, 1)
    return a, b, MPO.from_dense(a, d=d), MPO.from_dense(b, d=d)


def test_a_purification_answers_as_its_state_does_and_mixes_with_an_mpo():
    rng = np.random.default_rng(0)
    shapes = [(1, 2, 2, 3), (3, 2, 1, 2), (2, 2, 2, 1)]
    cores = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]
    # The chain holds the sites 2, 0, 1.
    root = np.einsum("akxb,biyc,cjzd->ijkxyz", *cores).reshape(8, -1)
    a, b = root @ root.conj().T / np.linalg.norm(root) ** 2, dense.random_density(8, 2, 1)
    x, y = PurifiedMPO(cores, order=[2, 0, 1]), MPO.from_dense(b)
    assert_allclose([x.trace(), x.purity()], [1, np.trace(a @ a).real])
    assert_allclose([x.inner(y), y.inner(x)], np.trace(a @ b).real)
    assert_allclose([x.distance(y), y.distance(x)], np.linalg.norm(a - b))
    assert_allclose(y.relative_error(x), np.linalg.norm(a - b) / np.linalg.norm(a))
    assert_allclose(x.expectation("Z0"), a.diagonal().real @ np.repeat([1, -1], 4))
    assert_allclose(x.reduced_density_matrix([0]), np.einsum("iaja->ij", a.reshape(2, 4, 2, 4)))
    assert_allclose((x + 2 * x - y + x).to_dense(), 4 * a - b, atol=1e-13)
    questions = {name for name in vars(MPO) if name[0] != "_" and not name.startswith("from_")}
    assert questions - set(vars(PurifiedMPO)) == {"product"}


def test_algebra_matches_dense(pair):
    a, b, x, y = pair
    assert_allclose(dense.matrix(x), a, atol=1e-13)
    assert_allclose((2 * x - y * 0.5).to_dense(), 2 * a - b / 2, atol=1e-13)
    assert_allclose((-3 * x).normalize().to_dense(), a, atol=1e-13)
    assert (x + y).trace() == pytest.approx(2)
    assert x.inner(y) == pytest.approx(np.trace(a @ b).real)
    assert x.distance(y) == pytest.approx(np.linalg.norm(a - b))
    assert x.relative_error(y) == pytest.approx(np.linalg.norm(a - b) / np.linalg.norm(b))
    assert x.distance(x + 1e-11 * y) == pytest.approx(1e-11 * np.linalg.norm(b), rel=1e-3)


def test_truncation_is_the_tt_svd(pair):
    a, _, x, _ = pair
    expected = dense.tt_svd(a, 3, x.d)
    lost = np.linalg.norm(a - expected) ** 2 / np.linalg.norm(a) ** 2
    for result in (x.truncate(3), MPO.from_dense(a, d=x.d, max_bond=3)):
        assert_allclose(result.to_dense(), expected, atol=1e-12)
        assert result.discarded_weight == pytest.approx(lost, abs=1e-12)
    assert (x + x).truncate().bond_dims == x.bond_dims


def test_truncation_through_degenerate_values_is_exactly_hermitian():
    state = states.rotate(states.ghz(4)).truncate(3)
    assert all(torch.equal(core, core.transpose(1, 2).conj()) for core in state.cores)


def test_cores_in_a_complex_gauge_become_a_real_train():
    state = states.random_mpdo(4, kraus=2)
    gauge = torch.from_numpy(dense.random_density(4, 4, 0) * 1j + np.eye(4))
    a, b, c, d = state.cores
    twisted = MPO([a, b @ gauge, torch.tensordot(gauge.inverse(), c, dims=1), d])
    assert trains.bond_dims(twisted.to_train()) == state.bond_dims
    assert_allclose(MPO.from_train(twisted.to_train()).to_dense(), dense.matrix(state), atol=1e-13)


@pytest.mark.parametrize("sites", [[0], [3], [1, 2], [3, 0], [2, 0, 3]])
def test_reduced_states_and_expectations(sites):
    rho = dense.random_density(16, 2, 3)
    state, expected = MPO.from_dense(rho), dense.partial_trace(rho, sites)
    assert_allclose(state.reduced_density_matrix(sites), expected, atol=1e-13)
    assert state.purity(sites) == pytest.approx(np.linalg.norm(expected) ** 2)
    letters = "YXZ"[: len(sites)]
    factors = [dense.PAULI[letter] for letter in letters]
    value = np.trace(expected @ dense.kron(factors)).real
    for operator in (letters, factors, dense.kron(factors)):
        assert state.expectation(operator, sites) == pytest.approx(value)


@pytest.mark.parametrize("d", [2, 3])
def test_purification_gives_the_papers_mpdo(d):
    rng = np.random.default_rng(0)
    shapes = [(1, d, 2, 2), (2, d, 3, 3), (3, d, 1, 1)]
    cores = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]
    factor = np.einsum("aipb,bjqc,ckrd->ijkpqr", *cores).reshape(d**3, -1)
    expected = factor @ factor.conj().T / np.linalg.norm(factor) ** 2
    assert_allclose(dense.matrix(PurifiedMPO(cores).to_mpo()), expected, atol=1e-13)


def test_1000_sites_neither_underflow_nor_overflow():
    mixed = states.maximally_mixed(1000, 5)
    assert mixed.log_purity() == pytest.approx(-1000 * math.log(5))
    assert (1.5 * mixed).relative_error(mixed) == pytest.approx(0.5)
    state = states.random_mpdo(1000)
    huge = MPO(core * 50 for core in state.cores)
    assert huge.truncate(4).normalize().relative_error(state) < 1e-9
    assert state.trace() == pytest.approx(1)
    assert states.w(1000).expectation("XX", [3, 900]) == pytest.approx(2 / 1000)


def test_tangent_projection_matches_the_span_of_the_jacobian():
    rng = np.random.default_rng(0)
    shapes = [(1, 3, 2), (2, 3, 4), (4, 3, 3), (3, 3, 1)]
    point, other = ([torch.from_numpy(rng.normal(size=s)) for s in shapes] for _ in range(2))
    blocks = torch.autograd.functional.jacobian(
        lambda *cores: torch.einsum("aib,bjc,ckd,dle->ijkl", *cores).flatten(), tuple(point)
    )
    jacobian = torch.cat([block.flatten(1) for block in blocks], 1).numpy()
    expected = jacobian @ np.linalg.pinv(jacobian, 1e-10) @ trains.to_dense(other).flatten().numpy()
    space = TangentSpace(point)
    delta = space.project(contract(space.left, space.right, trains.stack(other)[:, None]))
    found = trains.unstack(space.stacked(delta), [2 * bond for bond in space.bonds])
    assert_allclose(trains.to_dense(found).flatten(), expected, atol=1e-9)
    assert float(delta.norm()) == pytest.approx(np.linalg.norm(expected))
    assert_allclose(trains.to_dense(space.retract(space.point)[0]), trains.to_dense(point))


def test_a_failed_decomposition_is_retried_in_double_precision(monkeypatch):
    real = torch.linalg.svd

    def fragile(matrix, **options):
        if matrix.dtype != torch.complex128:
            raise torch.linalg.LinAlgError("did not converge")
        return real(matrix, **options)

    monkeypatch.setattr(torch.linalg, "svd", fragile)
    matrix = torch.from_numpy(dense.random_density(4, 4, 0)).to(torch.complex64)
    u, s, vh = linalg.svd(matrix)
    assert s.dtype == torch.float32
    torch.testing.assert_close(u * s @ vh, matrix)
    with pytest.raises(DivergenceError, match="NaN"):
        linalg.svd(matrix * math.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MPO([np.ones((1, 2, 2, 2))]), "right bond 2"),
        (lambda: MPO([np.ones((1, 2, 2, 2)), np.ones((3, 2, 2, 1))]), "left bond 3"),
        (lambda: MPO.from_dense(np.triu(np.ones((4, 4)))), "not Hermitian"),
        (lambda: MPO.from_dense(np.eye(6)), "not a power"),
        (lambda: states.ghz(30).to_dense(), "above the limit"),
        (lambda: states.ghz(3).expectation("XX"), "does not fit 3 sites"),
        (lambda: states.ghz(3).purity([1, 3]), "from 0 to 2"),
        (lambda: states.ghz(3).inner(states.ghz(4)), "cannot combine"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
