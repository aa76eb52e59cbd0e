"""Sweeps whose jobs run in turn."""

import csv
import os
import signal
from pathlib import Path

import numpy as np

from tests.cli import support
from tests.cli.support import call, density, read, refusal, run, status, steps, succeed

COUNTS = "basis,outcome,count\nXZ,01,30\nZZ,11,25\nZZ,01,25\n"


def test_a_repeated_sweep_skips_what_is_done_and_can_grow():
    sweep = ("-m", *steps(2), "hydra.sweep.dir=sweep")
    succeed(*sweep, "seed=1,2")
    before = support.contents("sweep/0") | support.contents("sweep/1")
    assert "3 jobs, 2 of them done before" in succeed(*sweep, "seed=0,1,2")
    assert "3 jobs, 3 of them done before" in succeed("resume=sweep")
    assert support.contents("sweep/0") | support.contents("sweep/1") == before
    assert np.array_equal(density("sweep/2"), density(run("alone", *steps(2), "seed=0")))


def test_a_failed_job_loses_no_other_and_runs_once_mended():
    Path("bad.csv").write_text(COUNTS + "ZZ,12,1\n")
    Path("good.csv").write_text(COUNTS)
    files = "data.path=bad.csv,good.csv"
    ended = call("-m", *steps(2), files, "hydra.sweep.dir=sweep")
    assert ended.code == 1
    assert "1 of 2 jobs did not finish" in ended.err and "bad.csv, line 5" in ended.err
    # With nothing left that can run, only the sweep's own report is drawn.
    assert call("resume=sweep", "analysis.report=true").code == 1
    with open("sweep/results.csv", newline="") as file:
        rows = [(row["data.path"], row["status"]) for row in csv.DictReader(file)]
    assert rows == [("bad.csv", "failed"), ("good.csv", "finished")]
    Path("bad.csv").write_text(COUNTS)
    assert "1 of them done before" in succeed("resume=sweep", "analysis.report=false")
    assert status("sweep/0") == "finished"


def test_a_sweep_and_a_run_keep_out_of_each_others_directory():
    run("run", *steps(1))
    assert "holds a run" in refusal("-m", *steps(1), "seed=0,1", "hydra.sweep.dir=run")
    named = ("-m", "seed=0,1", "hydra.sweep.dir=sweep", "hydra.sweep.subdir=seed${seed}")
    succeed(*named, *steps(1))
    before = support.contents("sweep")
    assert Path("sweep/seed1/state.npz") in before
    assert "other settings" in refusal(*named, *steps(2))
    assert "holds a sweep" in refusal(*steps(1), "hydra.run.dir=sweep")
    assert support.contents("sweep") == before


def test_ctrl_c_stops_the_sweep_and_it_can_go_on():
    with support.started("-m", *steps(10**6), "seed=0,1", "hydra.sweep.dir=sweep") as process:
        process.wait_until(Path("sweep/0/last.ckpt").exists)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait() == 130
    assert [status("sweep/0"), status("sweep/1")] == ["interrupted", "waiting"]
    epochs = read("sweep/0/result.json")["epochs"] + 1
    succeed("resume=sweep", f"trainer.max_epochs={epochs}")
    assert [read(f"sweep/{job}/result.json")["epochs"] for job in "01"] == [epochs] * 2
