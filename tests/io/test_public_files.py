"""Other people's files, read in place and unchanged."""

from collections import Counter

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from tests.io.support import fidelity, misfit, tally
from torchqst.io import load_target, read_measurements

PAIRS = {
    "qucumber": ("qubits_train.txt", "qubits_train_bases.txt", "qubits_psi.txt"),
    "ising10": ("ising1d_train_samples.txt", "ising1d_train_bases.txt", "ising1d_psi.txt"),
}


@pytest.mark.parametrize("folder", PAIRS)
def test_text_pairs_load_and_agree_with_their_states(public_data, folder):
    shots, bases, psi = (public_data / folder / name for name in PAIRS[folder])
    data = read_measurements(shots, bases=bases)
    columns = [path.read_text().replace(" ", "").split() for path in (bases, shots)]
    assert tally(data) == Counter(zip(*columns, strict=True))
    vector = np.loadtxt(psi) @ [1, 1j]
    assert misfit(data, np.outer(vector, vector.conj())) < 2


@pytest.mark.parametrize("pure", [True, False], ids=["as a pure state", "with the defaults"])
def test_the_pure_qucumber_state(public_data, pure):
    shots, bases, psi = (public_data / "qucumber" / name for name in PAIRS["qucumber"])
    vector = np.loadtxt(psi) @ [1, 1j]
    assert np.allclose(dense.matrix(load_target(psi)), np.outer(vector, vector.conj()))
    options = {"solver": qst.MLE(kraus=1), "max_bond": 4} if pure else {}
    data = read_measurements(shots, bases=bases, format="qucumber")
    assert fidelity(data, vector, **options) > 0.99


def test_the_mixed_qucumber_state(public_data):
    stem = public_data / "qucumber" / "N2_W_state"
    data = read_measurements(
        f"{stem}_1000_samples_data.txt", bases=f"{stem}_1000_samples_bases.txt"
    )
    rho = np.loadtxt(f"{stem}_target_real.txt") + 1j * np.loadtxt(f"{stem}_target_imag.txt")
    assert np.linalg.norm(dense.matrix(qst.reconstruct(data).state) - rho) < 0.1
