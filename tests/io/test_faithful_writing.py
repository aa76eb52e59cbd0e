"""A file is read back as the measurement that was written, or is not written."""

import numpy as np
import pytest

import torchqst as qst
from torchqst import povms
from torchqst.measurement import LocalPOVM
from torchqst.measurement.readout import estimate_confusion, fold_readout

CONFUSION = np.array([[0.97, 0.03], [0.08, 0.92]])
PAULI = povms.pauli(2)
MEASUREMENTS = {
    "readout error": fold_readout(PAULI, CONFUSION),
    "unmeasured sites": fold_readout(povms.from_bases(["XI", "ZY"]), CONFUSION),
    "no error seen": fold_readout(PAULI, estimate_confusion([[0, 0], [1, 1]], [[0, 0], [1, 1]])),
    "SIC with readout error": fold_readout(povms.local_sic(2), 0.9 * np.eye(4) + 0.025),
    "the other Y": LocalPOVM(PAULI.effects.conj(), PAULI.choices, name=PAULI.name, labels="XYZ"),
}


@pytest.mark.parametrize("povm", MEASUREMENTS.values(), ids=MEASUREMENTS)
def test_what_a_table_would_lose_needs_npz(tmp_path, povm):
    data = qst.simulate(qst.states.random_mps(2), povm, 900)
    for name in ("a.csv", "a.json.gz", "a.txt"):
        with pytest.raises(qst.InputError, match=r"\.npz"):
            qst.write_measurements(tmp_path / name, data)
    assert not list(tmp_path.iterdir())
    qst.write_measurements(tmp_path / "a.npz", data)
    assert np.array_equal(qst.read_measurements(tmp_path / "a.npz").povm.effects, povm.effects)
