"""Real grids through joblib and submitit, and the batch script that Slurm would get."""

import os
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import submitit
import torch
from submitit.core.submission import process_job

from tests.cli import support
from tests.cli.support import SMALL, density, read, refusal, run, status, steps
from torchqst import devices
from torchqst.cli.sweep import gpus, launchers


def assert_logged(directory, expected):
    """The event file has the job's own settings and scalars."""
    assert expected.items() <= support.hyperparameters(directory).items()
    history, found = read(directory / "result.json")["history"], support.scalars(directory)
    for tag in ("loss", "step_size", "relative_error"):
        assert [step for step, _ in found[tag]] == list(range(1, len(history[tag]) + 1))
        assert [value for _, value in found[tag]] == pytest.approx(history[tag], 1e-6)


def _want_many_threads():
    torch.set_num_threads(64)


def test_a_grid_through_joblib():
    common = (*SMALL, "max_bond=4", "solver.max_iterations=3")
    grid = ("solver=pgd,mle", "shots=0,300,900")
    launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep")
    arguments = ("-m", *(item for item in common if item != "shots=2000"), *grid, *launcher)
    with support.started(*arguments, prepare=_want_many_threads) as process:
        assert process.wait() == 1
    assert "2 of 6 jobs did not finish" in process.output and "Traceback" not in process.output
    for job, (solver, shots) in enumerate(product(["pgd", "mle"], [0, 300, 900])):
        directory = Path("sweep", str(job))
        assert status(directory) == ("finished" if shots else "failed")
        if shots:
            assert_logged(directory, {"solver": solver, "shots": shots, "seed": 0, "n": 3})
            threads = read(directory / "run.json")["provenance"]["threads"]
            assert 2 * threads <= max(2, devices.cores())
    alone = run("alone", *common, "shots=900")
    assert np.allclose(density("sweep/5"), density(alone), rtol=0, atol=1e-4)


def test_a_grid_through_submitit_in_which_a_job_is_preempted():
    grid = (*support.PLAIN_PGD, "solver.max_iterations=2,20")
    with support.started(
        "-m", *grid, "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep",
        "hydra.launcher.cpus_per_task=1",
        "+trainer.callbacks=[{_target_:tests.cli.preemption.Preempt,epoch:5}]",
        environment={"PYTHONPATH": str(Path(__file__).parents[3])},
    ) as process:  # fmt: skip
        assert process.wait() == 0, process.output
    assert Path("starts.txt").read_text().split().count("0") == 2
    assert Path("starts.txt").read_text().split()[-1] == "5"
    for job, count in enumerate((2, 20)):
        assert_logged(Path("sweep", str(job)), {"solver.max_iterations": count, "max_bond": 2})
    assert np.allclose(density("sweep/1"), density(run("alone", *steps(20))), rtol=0, atol=1e-12)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A cluster whose sbatch keeps the script and turns it down."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name in ("srun", "sbatch"):
        (folder / name).write_text(
            '#!/bin/sh\ncp "$1" job.sh\necho "no such account" >&2\nexit 1\n'
        )
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("hydra/launcher=slurm_cpu", "--nodes=1 --ntasks-per-node=1 --cpus-per-task=4"),
        (
            "hydra/launcher=slurm_gpu trainer=gpu trainer.devices=4 trainer.num_nodes=2",
            "--nodes=2 --ntasks-per-node=4 --gpus-per-node=4",
        ),
    ],
)
def test_the_batch_script(slurm, line, wanted):
    ended = support.call("-m", "seed=0,1,2", "hydra.launcher.partition=long", *line.split())
    assert ended.code == 1
    assert "the launcher failed: no such account" in ended.err.splitlines()[-1]
    script = Path("job.sh").read_text()
    for option in (*wanted.split(), "--array=0-2", "--partition=long", "--signal=USR2"):
        assert f"#SBATCH {option}" in script
    assert "export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK" in script


def _second_job_of_the_array():
    """It starts only once the command has been told of the first one's end."""
    support.wait_until(Path("told").exists)
    try:
        process_job(Path("sweep/.submitit/%j").absolute())
    finally:
        Path("state").write_text("COMPLETED")
    sys.exit()


def test_a_slurm_job_that_is_killed_for_memory_takes_no_other_with_it(slurm, monkeypatch):
    Path("bin/sbatch").write_text("#!/bin/sh\necho Submitted batch job 7\n")
    states = r"JobID|State|NodeList\n7_0|OUT_OF_MEMORY|a\n7_1|%s|a\n"
    Path("bin/sacct").write_text(f"#!/bin/sh\ntouch told\nprintf '{states}' $(cat state)\n")
    Path("state").write_text("RUNNING")
    Path("bin/sacct").chmod(0o755)
    task = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1", "SLURM_JOB_ID": "8"}
    task["SUBMITIT_EXECUTOR"] = "slurm"
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    line = (*steps(2), "seed=0,1", "hydra/launcher=slurm_cpu", "hydra.sweep.dir=sweep")
    with support.started(environment=task, prepare=_second_job_of_the_array):
        ended = support.call("-m", *line)
    assert [status("sweep/0"), status("sweep/1")] == ["failed", "finished"]
    assert ended.code == 1 and "job 1 seed=1: finished" in ended.out
    assert "1 of 2 jobs did not finish" in ended.err and "hydra.launcher.mem_gb" in ended.err


@pytest.mark.parametrize(
    ("line", "workers", "threads"),
    [
        ("trainer=cpu", 6, 2),
        ("trainer=ddp", 6, 1),
        ("trainer=ddp hydra.launcher.n_jobs=2", 2, 3),
        ("trainer=gpu", 4, 3),
        ("trainer=gpu trainer.devices=2", 2, 3),
        ("trainer=gpu trainer.devices=[1]", 1, 12),
    ],
)
def test_six_jobs_share_twelve_cores_and_four_gpus(monkeypatch, line, workers, threads):
    monkeypatch.setattr("joblib.cpu_count", lambda: 12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 12)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    seen = []
    monkeypatch.setattr(
        launchers.Launch,
        "_through_joblib",
        lambda self, jobs, count: seen.append((count, int(os.environ["OMP_NUM_THREADS"]))),
    )
    support.call("-m", "seed=range(6)", "hydra/launcher=joblib", *SMALL, *line.split())
    assert seen == [(workers, threads)]


@pytest.mark.parametrize(
    ("devices_each", "expected"),
    [(1, ["3", "5", "6", "7", "3"]), (2, ["3,5", "6,7", "3,5"]), ([1], ["3,5,6,7"] * 2)],
)
def test_each_worker_sees_gpus_of_its_own(tmp_path, monkeypatch, devices_each, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,6,7")
    job = {"trainer.accelerator": "cuda", "trainer.devices": devices_each}
    shared, workers = gpus.find_gpus([job], tmp_path), []
    for visible in expected:
        gpus._place.cache_clear()  # a new process, while the earlier ones keep their locks
        for _job in range(2):
            shared.claim()
            assert os.environ["CUDA_VISIBLE_DEVICES"] == visible
        workers.append(gpus._place(tmp_path))
    workers[1][1].close()  # killed: its successor takes over its GPUs
    gpus._place.cache_clear()
    shared.claim()
    assert os.environ["CUDA_VISIBLE_DEVICES"] == expected[1]


def test_gpus_are_not_reserved_for_a_fit_on_the_cpu(slurm):
    assert "add trainer=gpu" in refusal("-m", "seed=0,1", "hydra/launcher=slurm_gpu")


def test_a_machine_without_slurm(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "srun is not on the PATH" in refusal("hydra/launcher=slurm_cpu")
