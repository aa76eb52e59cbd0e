"""The order of the sites and the sign of i, on states that would show either reversed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import dense
from torchqst import MPO, states
from torchqst.states.channels import CHANNELS


def assert_is(state, ket):
    assert_allclose(dense.matrix(state), np.outer(ket, ket.conj()) / np.vdot(ket, ket), atol=1e-14)


def test_every_letter_of_a_pattern_is_its_eigenstate_on_its_site():
    state = states.product(6, pattern="l+1r-0")
    assert_is(state, dense.kron([[1, -1j], [1, 1], [0, 1], [1, 1j], [1, -1], [1, 0]]))
    found = [state.expectation(letter, [site]) for site, letter in enumerate("YXZYXZ")]
    assert_allclose(found, [-1, 1, -1, 1, -1, 1])
    assert_is(states.product(3, 3, pattern="2l"), dense.kron([[0, 0, 1], [1, -1j, 0], [0, 0, 1]]))


def test_named_states_of_qutrits():
    a, b, c = np.indices((3, 3, 3)).reshape(3, -1)
    assert_is(states.cluster(3, 3), np.exp(2j * np.pi * b * (a + c) / 3))
    assert_is(states.w(3, 3), (a + b + c == 1) * 1.0)


@pytest.mark.parametrize("channel", CHANNELS)
def test_channels_on_complex_qutrits(channel):
    sites = [dense.random_density(3, 2, seed) for seed in (0, 1)]
    replaced = {
        "depolarizing": lambda rho: 0.7 * rho + 0.3 * np.eye(3) / 3,
        "dephasing": lambda rho: 0.7 * rho + 0.3 * np.diag(rho.diagonal()),
        "damping": lambda rho: (
            rho * np.sqrt(np.outer([1, 0.7, 0.7], [1, 0.7, 0.7]))
            + np.diag([0.3 * (1 - rho[0, 0]), 0, 0])
        ),
    }[channel]
    found = states.add_noise(MPO.product(sites), 0.3, channel)
    assert_allclose(dense.matrix(found), dense.kron(list(map(replaced, sites))), atol=1e-14)


def test_ground_state_of_fields_along_y_and_z():
    fields = np.kron(dense.PAULI["Y"], np.eye(2)), np.kron(dense.PAULI["Z"], np.eye(2))
    last = -np.kron(np.eye(2), dense.PAULI["Y"])
    state = states.thermal(np.stack([fields[0], fields[1] + last]))
    assert_is(state, dense.kron([[1, -1j], [0, 1], [1, 1j]]))
