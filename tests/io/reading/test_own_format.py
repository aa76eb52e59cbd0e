"""The example of a third party's format, run as the docs show it."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from tests.cli.support import BARE, refusal, run
from tests.io.support import saved, tally
from torchqst.io.formats import registry

STATE = qst.states.random_mps(3, seed=4)


@pytest.fixture
def logged(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "docs" / "examples")
    monkeypatch.setattr(registry, "_FORMATS", dict(registry._FORMATS))
    counts = tally(qst.simulate(STATE, qst.povms.pauli(3), 8000))
    ions = str.maketrans("01", "db")
    rows = [f"basis {b}\n{o.translate(ions)} {count}\n" for (b, o), count in counts.items()]
    yield saved(tmp_path, "IONLOG 1\n" + "".join(rows), "run.ionlog"), counts
    sys.modules.pop("my_format", None)


def test_in_python(logged):
    path, counts = logged
    with pytest.raises(qst.InputError):
        qst.read_measurements(path)
    import my_format

    for format in ("auto", "ionlog", my_format.IonLog):
        assert tally(qst.read_measurements(path, format=format)) == counts
    path.write_text("IONLOG 1\nbasis XZY\ndbd -3\n")
    with pytest.raises(qst.InputError, match=r"run\.ionlog, line 3.*negative"):
        qst.read_measurements(path)


def test_through_the_command(logged, tmp_path):
    path, counts = logged
    folder = run(tmp_path / "run", f"data.path={path}", "data.format=my_format.IonLog", *BARE)
    assert json.loads((folder / "result.json").read_text())["shots"] == sum(counts.values())
    fitted = dense.matrix(qst.load_state(folder / "state.npz"))
    assert np.linalg.norm(fitted - dense.matrix(STATE)) < 0.15
    for format, message in (("my_format.Absent", "cannot be imported"), ("os.path", "no format")):
        arguments = (f"data.path={path}", f"data.format={format}", f"hydra.run.dir={tmp_path}/no")
        assert message in refusal(*arguments)
