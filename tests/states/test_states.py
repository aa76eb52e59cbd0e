import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchqst as qst
from tests import dense
from torchqst import states
from torchqst.errors import InputError


def projector(ket):
    return np.outer(ket, np.conj(ket)) / np.vdot(ket, ket)


def test_named_states_have_their_amplitudes():
    bits = np.array([[index >> 2, index >> 1 & 1, index & 1] for index in range(8)])
    expected = {
        states.ghz(3): np.isin(bits.sum(1), (0, 3)) * 1.0,
        states.w(3): (bits.sum(1) == 1) * 1.0,
        states.cluster(3): (-1.0) ** (bits[:, 1] * (bits[:, 0] + bits[:, 2])),
        states.product(3, pattern="1r"): dense.kron([[0, 1], [1, 1j], [0, 1]]),
        states.ghz(2, 3): np.eye(3).ravel(),
        states.w(1): np.array([0.0, 1.0]),
    }
    for state, ket in expected.items():
        assert_allclose(dense.matrix(state), projector(ket), atol=1e-14)


@pytest.mark.parametrize(("d", "kraus", "rank"), [(2, 1, 1), (2, 10, 16), (3, 2, 16)])
def test_random_mpdo_is_a_state_of_the_given_bond_and_rank(d, kraus, rank):
    state = states.random_mpdo(4, d, bond=4, kraus=kraus, seed=1)
    values = np.linalg.eigvalsh(dense.matrix(state))
    assert state.bond_dims == [4, 4, 4]
    assert values.min() > -1e-14
    assert values.sum() == pytest.approx(1)
    assert np.count_nonzero(values > 1e-12) == rank


@pytest.mark.parametrize(
    ("channel", "bloch"),
    [("depolarizing", (0.7, 0)), ("dephasing", (0.7, 0)), ("damping", (0.7**0.5, 0.3))],
)
def test_channels_move_the_bloch_vector(channel, bloch):
    state = states.add_noise(states.product(2, pattern="r1"), 0.3, channel)
    assert (state.expectation("YI"), state.expectation("ZI")) == pytest.approx(bloch)
    down = {"depolarizing": -0.7, "dephasing": -1, "damping": -0.4}[channel]
    assert state.expectation("IZ") == pytest.approx(down)


def test_rotation_keeps_the_spectrum():
    state = states.random_mpdo(3, kraus=2)
    rotated = states.rotate(state, seed=2)
    assert rotated.relative_error(state) > 0.3
    assert_allclose(*(np.linalg.eigvalsh(dense.matrix(s)) for s in (state, rotated)), atol=1e-13)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="square"):
        states.random_mpdo(4, bond=3)
    with pytest.raises(InputError, match="noise must lie between 0 and 1"):
        states.add_noise(states.ghz(2), 1.5)


def test_a_purification_too_large_for_an_mpo_is_refused_on_every_route():
    state = qst.PurifiedMPO.from_vector(np.random.default_rng(0).normal(size=2**14))
    for route in (
        state.to_mpo,
        lambda: qst.simulate(state, "pauli", 10),
        lambda: states.add_noise(state, 0.1),
        lambda: states.random_mps(100, bond=1024),
    ):
        with pytest.raises(InputError, match="limit of 1 GiB"):
            route()
