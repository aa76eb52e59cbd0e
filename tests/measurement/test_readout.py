import numpy as np
import pytest

from tests import dense
from torchqst.errors import InputError
from torchqst.measurement import povms
from torchqst.measurement.readout import estimate_confusion, fold_readout

GOOD = np.array([[0.97, 0.03], [0.08, 0.92]])


def random_confusion(n, k, rng):
    return 0.7 * np.eye(k) + 0.3 * rng.dirichlet(np.ones(k), (n, k))


@pytest.mark.parametrize("povm", [povms.local_sic(3), povms.from_bases(["XYZ", "YZY"])])
def test_folded_effects_give_the_probabilities_of_flipped_outcomes(povm):
    rho = dense.random_density(8, 2, 0)
    confusion = random_confusion(3, povm.base, np.random.default_rng(1))
    folded = fold_readout(povm, confusion)
    for choice in povm.choices:
        ideal = dense.probabilities(rho, povm.effects[range(3), choice])
        faulty = dense.probabilities(rho, folded.effects[range(3), choice])
        assert np.allclose(faulty.ravel(), ideal.ravel() @ dense.kron(confusion))


def test_calibration_shots_recover_each_site():
    rng = np.random.default_rng(0)
    confusion, prepared = random_confusion(4, 3, rng), rng.integers(3, size=(60_000, 4))
    thresholds = confusion.cumsum(-1)[range(4), prepared]
    outcomes = (rng.random((*prepared.shape, 1)) > thresholds).sum(-1)
    assert abs(estimate_confusion(prepared, outcomes) - confusion).max() < 0.015


@pytest.mark.parametrize(
    ("confusion", "message"),
    [
        (GOOD.T, "transpose it"),
        ([[1.1, -0.1], [0, 1]], "probabilities"),
        ([[np.nan, 0], [0, 1]], "probabilities"),
        ([GOOD, np.full((2, 2), 0.5)], "site 1 is nearly singular"),
        ([GOOD] * 3, "for 3 sites, but 2"),
        (np.eye(3), "3 outcomes a site"),
        ([0.03, 0.08], "shape"),
    ],
)
def test_bad_confusion_matrices_are_refused(confusion, message):
    with pytest.raises(InputError, match=message):
        fold_readout(povms.pauli(2), confusion)


def test_readout_is_not_folded_twice():
    with pytest.raises(InputError, match="already"):
        fold_readout(fold_readout(povms.pauli(2), GOOD), GOOD)
