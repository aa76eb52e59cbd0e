"""A result opens only with the files that it was written with."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchqst as qst
from tests.cli.support import read, refusal
from torchqst.cli.commands import plan, report

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def _version_2(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "v2", tmp_path, dirs_exist_ok=True))


def rotated(path):
    qst.save_state(path, qst.states.rotate(qst.load_state(path)))


def other_counts(data):
    return qst.Counts(data.povm, data.outcomes[:, ::-1], data.counts, setting=data.setting)


def other_pure_state(path):
    pure = qst.io.load_purification(path)
    pure = type(pure)([core.conj().resolve_conj() for core in pure.cores], order=pure.order)
    qst.save_state(path, pure.to_mpo(), pure)


SWAPS = {
    "state.npz": rotated,
    "target.npz": rotated,
    "pure_state.npz": other_pure_state,
    "counts.npz": lambda path: qst.write_measurements(
        path, other_counts(qst.read_measurements(path))
    ),
}


def without_hashes(directory):
    summary = read(path := Path(directory, "result.json"))
    del summary["sha256"]
    path.write_text(json.dumps(summary))


def test_all_stored_results_open():
    for path in FIXTURES.glob("v*/**/result.json"):
        assert qst.load_result(path.parent).state.n == read(path)["n"]


@pytest.mark.parametrize("name", SWAPS)
@pytest.mark.parametrize("hashed", [True, False])
def test_another_results_file_is_refused(name, hashed):
    qst.load_result("finished").save("new")
    if not hashed:
        without_hashes("new")
    qst.load_result("new")
    SWAPS[name](Path("new", name))
    with pytest.raises(qst.InputError, match=f"not of the same run as {name}"):
        qst.load_result("new")


@pytest.mark.parametrize("name", ["state.npz", "target.npz", "counts.npz"])
def test_another_file_beside_a_stored_result_in_another_order(name):
    SWAPS[name](Path("saved", name))
    with pytest.raises(qst.InputError, match=f"not of the same run as {name}"):
        qst.load_result("saved")


@pytest.mark.parametrize(("command", "more"), [(report.main, []), (plan.main, ["shots=900"])])
def test_the_commands_refuse_the_state_of_another_seed(command, more):
    shutil.copy("sweep/1/state.npz", "sweep/0")
    assert "not of the same run as state.npz" in refusal("sweep/0", *more, command=command)


def test_other_counts_cannot_stand_in_for_missing_ones():
    data = qst.read_measurements("saved/counts.npz")
    Path("saved/counts.npz").unlink()
    assert np.array_equal(qst.load_result("saved", data=data).data.counts, data.counts)
    with pytest.raises(qst.InputError, match="other counts"):
        qst.load_result("saved", data=other_counts(data))


def test_a_result_on_qutrits_with_no_hashes():
    truth = qst.states.random_mps(3, 3)
    data = qst.simulate(truth, qst.povms.local_sic(3, 3), 2000)
    method = qst.PGD(max_iterations=2)
    qst.reconstruct(data, target=truth, solver=method, max_bond=4, intervals=False).save("new")
    without_hashes("new")
    qst.load_result("new")
    rotated("new/state.npz")
    with pytest.raises(qst.InputError, match="not of the same run"):
        qst.load_result("new")
