"""Other people's measurements against their known answers."""

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from tests.solvers.support import fit


def distance(folder, counts, answer, method, **options):
    state = fit(qst.read_measurements(folder / counts), method, **options).state
    return np.linalg.norm(dense.matrix(state) - np.load(folder / answer))


def sic_fidelity(public_data, name, n, method):
    povm = qst.povms.from_effects(np.load(public_data / "sic/effects.npy"), n)
    data = qst.read_measurements(public_data / f"sic/{name}{n}.txt", povm=povm)
    support = [0, 2**n - 1] if name == "ghz" else 2 ** np.arange(n)
    rho = dense.matrix(fit(data, method).state)
    return rho[np.ix_(support, support)].sum().real / len(support)


@pytest.mark.parametrize(
    ("name", "method", "bound"),
    [("a3", qst.PGD(), 0.2), *((name, qst.MLE(), 0.05) for name in ("a1", "a3", "b3", "c1"))],
)
def test_three_ions_match_the_authors_fits(public_data, name, method, bound):
    """Held-out shots may choose a smaller model than the authors', by seed and by processor."""
    files = (public_data / "ions3", f"{name}.csv", f"{name}_authors_fit.npy")
    assert np.median([distance(*files, method, seed=seed) for seed in range(7)]) < bound


@pytest.mark.parametrize("name", ["a1", "a3", "b3", "c1"])
def test_a_full_model_is_the_authors_fit(public_data, name):
    files = (public_data / "ions3", f"{name}.csv", f"{name}_authors_fit.npy")
    assert distance(*files, qst.MLE(kraus=4, penalty=0, holdout=0), max_bond=16) < 0.02


@pytest.mark.parametrize("name", ["ghz", "w"])
@pytest.mark.parametrize("n", [4, 6, 10])
def test_sic_shots_by_likelihood(public_data, name, n):
    assert sic_fidelity(public_data, name, n, qst.MLE()) > 0.98


def test_sic_shots_by_least_squares(public_data):
    """The fit is not positive, so its overlap with the state says little. Its distance does."""
    povm = qst.povms.from_effects(np.load(public_data / "sic/effects.npy"), 6)
    data = qst.read_measurements(public_data / "sic/w6.txt", povm=povm)
    w = np.isin(np.arange(64), 2 ** np.arange(6)) / 6**0.5
    # Linear inversion has a mean squared error of (5^n - 1) / shots: a distance of 1.6.
    assert np.linalg.norm(dense.matrix(fit(data, qst.PGD()).state) - np.outer(w, w)) < 0.5


@pytest.mark.parametrize(("method", "bound"), [(qst.MLE(), 0.1), (qst.PGD(), 0.25)])
def test_a_noisy_circuit(public_data, method, bound):
    assert distance(public_data / "circuit4", "counts.csv", "true_state.npy", method) < bound
