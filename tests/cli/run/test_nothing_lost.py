"""Old results go only once new ones exist."""

import itertools
import os
import shlex
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchqst as qst
from tests.cli import support
from tests.cli.support import call, contents, density, read, refusal, run, status, steps, succeed
from torchqst.cli.commands import report, simulate
from torchqst.cli.run import outputs
from torchqst.errors import QSTError
from torchqst.pipeline import Pipeline
from torchqst.result import files
from torchqst.training import TomographyModule

FINISHED = Path(__file__).parents[2] / "fixtures/v2"
NEW = (*steps(3), "hydra.run.dir=finished", "overwrite=true")
LINES = {
    "overwrite": NEW,
    "in place": ("resume=finished", "analysis.intervals=false"),
    "from elsewhere": ("resume=search", "hydra.run.dir=finished", "overwrite=true"),
}
STAGES = {
    "start": (TomographyModule, "setup"),
    "fit": (TomographyModule, "on_fit_end"),
    "checks": (Pipeline, "check"),
    "error bars": (Pipeline, "estimate"),
    "writing": (files, "atomic_write"),
    "report": (outputs, "_write_report"),
}


@pytest.fixture(autouse=True)
def before(tmp_path):
    """The files of a finished run that has error bars and a pure state."""
    shutil.copytree(FINISHED, tmp_path, dirs_exist_ok=True)
    for name in ("report.html", "events.out.tfevents.1.torchqst", ".lock"):
        (tmp_path / "finished" / name).touch()
    return own_files(tmp_path / "finished")


def own_files(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir() if path.is_file()}


def fail(*_, **__):
    raise QSTError("it broke.")


def ctrl_c_in(monkeypatch, owner, name):
    original, calls = getattr(owner, name), itertools.count()

    def interrupted(*arguments):
        if not next(calls):
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


def advice(ended):
    return shlex.split(ended.err.rpartition(" with torchqst ")[2])


def test_a_refusal_by_the_solver_leaves_no_trace(before):
    assert "holdout" in refusal("counts.npz", "solver.holdout=0", *NEW[-2:])
    assert own_files("finished") == before and sorted(os.listdir("finished")) == sorted(before)


@pytest.mark.parametrize(
    ("line", "stage"),
    [
        *(("overwrite", stage) for stage in STAGES),
        ("in place", "report"),
        ("from elsewhere", "checks"),
    ],
)
def test_a_failure_keeps_the_earlier_run(before, monkeypatch, line, stage):
    monkeypatch.setattr(*STAGES[stage], fail)
    assert "it broke" in refusal(*LINES[line], "analysis.report=true")
    assert own_files("finished") == before


@pytest.mark.parametrize(("line", "stage"), [("overwrite", "fit"), ("in place", "error bars")])
def test_ctrl_c_keeps_the_earlier_run_and_the_advice_replaces_it(before, monkeypatch, line, stage):
    ctrl_c_in(monkeypatch, *STAGES[stage])
    ended = call(*LINES[line])
    assert ended.code == 130 and own_files("finished") == before
    assert f"files     {Path('finished').resolve()}\n" in succeed(*advice(ended))
    assert status("finished") == "finished" and qst.load_result("finished").purity_intervals is None
    names = os.listdir("finished")
    assert not {".pending", "report.html", "events.out.tfevents.1.torchqst"} & set(names)
    assert ("pure_state.npz" in names) == (line == "in place")
    assert len(support.scalars("finished")["loss"]) == read("finished/result.json")["epochs"]


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def _die_in_the_checks():
    Pipeline.check = _die


def test_sigkill_keeps_the_earlier_run_and_the_new_state(before):
    with support.started(*NEW, prepare=_die_in_the_checks) as process:
        assert process.wait() == -signal.SIGKILL
    assert own_files("finished") == before
    state = density("finished/.pending")
    assert "finished/.pending" in succeed(*LINES["in place"])
    succeed("resume=finished/.pending")
    assert np.array_equal(density("finished"), state)


@pytest.mark.parametrize("opener", ["load", "resume"])
def test_a_commit_that_was_cut_short_is_completed(monkeypatch, opener):
    original = Path.replace

    def cut_short(path, target):
        if Path(target).parent.name == "finished" and Path(target).name == "run.json":
            raise SystemExit(137)
        return original(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", cut_short)
        assert call(*NEW).code == 137
    if opener == "resume":
        succeed("resume=finished")
    assert qst.load_result("finished").data.counts.sum() == 2000
    assert not list(Path("finished").glob(".*/")) and not Path("finished/pure_state.npz").exists()


def test_an_unfinished_run_keeps_its_result_until_the_next_is_whole(monkeypatch):
    state = density(run("run", *steps(4), "trainer.max_epochs=2"))
    monkeypatch.setattr(*STAGES["error bars"], fail)
    refusal("resume=run")
    assert np.array_equal(density("run"), state) and len(qst.load_result("run").history) == 2


def test_ctrl_c_during_the_report_keeps_the_error_bars(monkeypatch):
    def with_bars(self, checked):
        return replace(self.result(checked), purity_intervals=[(0.1, 1.0)] * 3)

    monkeypatch.setattr(Pipeline, "estimate", with_bars)
    ctrl_c_in(monkeypatch, *STAGES["report"])
    line = (*steps(2), "analysis.intervals=true", "analysis.report=true", "hydra.run.dir=run")
    assert call(*line).code == 130
    assert read("run/result.json")["purity_interval"] == [0.1, 1.0]


def test_a_state_that_the_analysis_replaces_is_the_one_stored(monkeypatch):
    other = qst.states.random_mpdo(3, seed=7)
    monkeypatch.setattr(
        Pipeline, "estimate", lambda self, checked: replace(self.result(checked), state=other)
    )
    assert qst.load_result(run("run", *steps(1))).state.relative_error(other) < 1e-10


def test_a_save_that_fails_keeps_the_earlier_result(monkeypatch):
    other, saved = qst.load_result("finished"), contents("saved")
    monkeypatch.setattr(*STAGES["writing"], fail)
    with pytest.raises(QSTError):
        other.save("saved", overwrite=True)
    assert contents("saved") == saved


def test_a_run_in_the_place_of_a_saved_result_has_its_own_counts():
    run("saved", *steps(1), "overwrite=true")
    assert qst.load_result("saved").data.counts.sum() == 2000
    succeed("saved", command=report.main)


def test_a_simulation_replaces_both_its_files_or_neither():
    state = Path("ideal.npz").read_bytes()
    line = ("n=2", "shots=100", "state_out=ideal.npz", "out=counts.npz/a.csv", "overwrite=true")
    assert "cannot write" in refusal(*line, command=simulate.main)
    assert Path("ideal.npz").read_bytes() == state
