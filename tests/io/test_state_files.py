import numpy as np
import pytest

from tests import dense
from torchqst import states
from torchqst.errors import DivergenceError, InputError
from torchqst.io import load_purification, load_state, load_target, save_state, state_from_numpy
from torchqst.states.random import random_purification
from torchqst.tensor import MPO


def arrays(state):
    return {"format_version": 1} | {f"core_{j}": core.numpy() for j, core in enumerate(state.cores)}


@pytest.mark.parametrize(("n", "d"), [(1, 2), (3, 3), (12, 2), (1000, 2)])
def test_a_state_and_its_purification_round_trip_to_the_bit(tmp_path, n, d):
    purification = random_purification(n, d, 2, 3, np.random.default_rng(n)).normalize()
    state, path = purification.to_mpo(), tmp_path / "state.npz"
    save_state(path, state, purification)
    for read, written in ((load_state(path), state), (load_purification(path), purification)):
        assert all(a.equal(b) for a, b in zip(read.cores, written.cores, strict=True))
    with np.load(path, allow_pickle=False) as plain:
        assert plain["format_version"] == 1
        assert np.array_equal(plain[f"core_{n - 1}"], state.cores[-1].numpy())


def test_the_version_and_cores_are_enough_in_any_gauge_and_precision(tmp_path):
    state, gauge = states.random_mpdo(3), dense.random_density(4, 4, 0) + 1j * np.eye(4)
    content = arrays(state)
    content["core_0"] = (content["core_0"] @ gauge).astype(np.complex64)
    content["core_1"] = np.tensordot(np.linalg.inv(gauge), content["core_1"], 1)
    np.savez(tmp_path / "a.npz", **content)
    assert np.allclose(
        dense.matrix(load_target(tmp_path / "a.npz")), dense.matrix(state), atol=1e-6
    )
    assert load_purification(tmp_path / "a.npz") is None


def test_saving_gives_trace_one_and_never_nan(tmp_path):
    state, path = states.random_mpdo(3), tmp_path / "state.npz"
    save_state(path, 3.0 * state)
    with pytest.raises(DivergenceError, match="NaN"):
        save_state(path, MPO([state.cores[0] * np.nan, *state.cores[1:]]))
    assert np.allclose(dense.matrix(load_state(path)), dense.matrix(state))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", lambda _: 3, "format_version 3.*Upgrade"),
        ("format_version", lambda _: "1", "must be a number"),
        ("format_version", None, "no array 'format_version'"),
        ("core_1", None, "no array 'core_1'"),
        ("core_2", None, "right bond"),
        ("core_1", lambda core: core * np.nan, "NaN"),
        ("core_1", lambda core: core[:2], "left bond"),
        ("core_1", lambda core: core[0], "shape"),
        ("core_1", lambda core: 2 * core, "trace 2"),
        ("core_1", lambda core: core * np.array([[1, 2], [1, 1]])[..., None], "not Hermitian"),
    ],
)
def test_a_bad_state_is_refused(tmp_path, name, change, message):
    content = arrays(states.random_mpdo(3))
    value = content.pop(name)
    np.savez(tmp_path / "a.npz", **content, **({name: change(value)} if change else {}))
    with pytest.raises(InputError, match=rf"a\.npz: .*{message}"):
        load_state(tmp_path / "a.npz")


def test_dense_targets(tmp_path):
    rho, vector = dense.random_density(9, 3, 0), dense.random_density(8, 8, 1)[0]
    np.save(tmp_path / "rho.npy", rho)
    assert np.allclose(dense.matrix(load_target(tmp_path / "rho.npy", d=3)), rho)
    np.save(tmp_path / "psi.npy", vector[:, None])
    vector = vector / np.linalg.norm(vector)
    np.savetxt(tmp_path / "psi.txt", np.c_[vector.real, vector.imag])
    for name in ("psi.npy", "psi.txt"):
        assert np.allclose(
            dense.matrix(load_target(tmp_path / name)), np.outer(vector, vector.conj())
        )


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(6), "not a power"),
        (np.zeros(4), "not zero"),
        (np.eye(4), "trace 4"),
        (np.triu(np.ones((4, 4))) / 4, "not Hermitian"),
        (np.ones((2, 2, 2)), "vector or a square matrix"),
        (np.array([1, np.inf]), "finite"),
        (np.random.default_rng(0).normal(size=2**14), "too entangled"),
    ],
)
def test_a_bad_target_is_refused(array, message):
    with pytest.raises(InputError, match=message):
        state_from_numpy(array)
