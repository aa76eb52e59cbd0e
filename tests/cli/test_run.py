"""One run, from its command line to its directory."""

import csv
import fcntl
import os
import pty
import struct
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.cli import support
from tests.cli.support import BARE, SMALL, density, read, refusal, run, steps, succeed
from torchqst.cli.run.directory import locked


def test_with_no_arguments_it_gives_a_good_state_and_no_warning():
    printed = succeed()
    (directory,) = Path("outputs").iterdir()
    result = read(directory / "result.json")
    truth = dense.matrix(qst.states.random_mpdo(result["n"], bond=4, kraus=10, seed=0))
    error = dense.relative_error(density(directory), truth)
    assert error == pytest.approx(result["target"]["relative_error"])
    assert error < 0.1 < result["target"]["product_relative_error"]
    assert result["warnings"] == []
    for words in ("shots of", "product of marginals", "maximally mixed", str(directory)):
        assert words in printed
    assert {"config.yaml", "last.ckpt", "report.html"} < set(os.listdir(directory))


@pytest.mark.parametrize("solver", ["pgd", "psgd", "mle"])
def test_the_command_and_python_give_the_same_numbers(solver):
    truth = qst.states.random_mps(3, bond=4, seed=2)
    qst.write_measurements("counts.csv", qst.simulate(truth, qst.povms.pauli(3), 3000))
    line = (f"solver={solver}", "solver.max_iterations=12", "seed=3", "max_bond=4", *BARE)
    run("run", "data.path=counts.csv", *line)
    method = getattr(qst, solver.upper())(max_iterations=12)
    data = qst.read_measurements("counts.csv")
    result = qst.reconstruct(data, solver=method, seed=3, max_bond=4, intervals=False)
    assert np.array_equal(density("run"), dense.matrix(result.state))
    assert read("run/result.json")["history"] == result.to_dict()["history"]


def test_tensorboard_has_each_epoch_and_the_settings():
    run("run", *SMALL, "solver=pgd", "max_bond=4", "schedule=geometric", "schedule.decay=0.8")
    found, result = support.scalars("run"), read("run/result.json")
    epochs = list(range(1, result["epochs"] + 1))
    for tag in ("loss", "held_out_loss", "discarded_weight", "error", "relative_error"):
        assert [step for step, _ in found[tag]] == epochs
        assert [value for _, value in found[tag]] == pytest.approx(result["history"][tag], 1e-6)
    expected = [0.625 * 2**3 * 0.8 ** (epoch - 1) for epoch in epochs]
    assert [value for _, value in found["step_size"]] == pytest.approx(expected, 1e-6)
    ((_, error),) = found["result/relative_error"]
    assert error == pytest.approx(result["target"]["relative_error"], 1e-6)
    wanted = {"solver": "pgd", "schedule": "geometric", "schedule.decay": 0.8, "n": 3, "seed": 0}
    assert wanted.items() <= support.hyperparameters("run").items()


def test_a_pipe_gets_the_summary_and_nothing_else():
    with support.started(*steps(5)) as process:
        assert process.wait() == 0
    labels = {line[:10].strip() for line in process.output.splitlines()}
    assert {"data", "fit", "loss", "error", "files"} <= labels
    assert labels <= {"data", "fit", "loss", "", "error", "fidelity", "purity", "warning", "files"}


def test_a_terminal_gets_a_progress_bar():
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    with support.started(*steps(5), output=os.ttyname(slave)) as process:
        assert process.wait() == 0
    os.close(slave)
    shown = b""
    with open(master, "rb", buffering=0) as terminal, suppress(OSError):
        while part := terminal.read(4096):
            shown += part
    assert shown.index(b" epochs") < shown.index(b"data      2,000 shots")


def test_a_seed_fixes_the_data_and_the_state():
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        run(name, *steps(3), "init=random", f"seed={seed}")
    a, b, c = (read(f"{name}/result.json")["provenance"] for name in "abc")
    assert a == b == read("a/run.json")["provenance"]
    assert (c["seed"], c["versions"]["torch"]) == (1, torch.__version__)
    assert a["data_sha256"] != c["data_sha256"]
    assert np.array_equal(density("a"), density("b"))
    assert not np.allclose(density("a"), density("c"))


def test_the_hash_is_of_the_counts_and_not_of_their_spelling():
    files = {
        "a.csv": "basis,outcome,count\nXZ,01,3\nZZ,11,5\n",
        "b.json": '{"ZZ": {"11": 5}, "XZ": {"01": 3}}',
        "c.csv": "basis,outcome,count\nYZ,01,3\nZZ,11,5\n",
    }
    for name, text in files.items():
        Path(name).write_text(text)
        run(name[0], f"data.path={name}", *steps(1))
    a, b, c = (read(f"{name}/run.json")["provenance"]["data_sha256"] for name in "abc")
    assert a == b != c


def test_a_run_replaces_another_only_when_told_to():
    before = support.contents(run("run", *steps(2)))
    assert "overwrite=true" in refusal(*steps(3), "hydra.run.dir=run")
    assert "absent.csv" in refusal("data.path=absent.csv", "hydra.run.dir=run", "overwrite=true")
    with locked(Path("run")):
        assert "in use" in refusal(*steps(3), "hydra.run.dir=run", "overwrite=true")
    assert support.contents("run") == before
    run("run", *steps(3), "overwrite=true")
    assert len(support.scalars("run")["loss"]) == 3


def test_runs_with_the_same_time_stamp_get_a_directory_each():
    for _ in range(2):
        succeed(*steps(1), "hydra.run.dir=outputs/${now:run}")
    assert sorted(os.listdir("outputs")) == ["run", "run-2"]


@pytest.mark.parametrize("name", ["my counts (3 May), µs=2.csv", "${seed}'s $(x).csv", "2024"])
def test_a_file_name_is_taken_as_it_is(name):
    Path(name).write_text("basis,outcome,count\nXZ,01,3\nZZ,11,5\n")
    run("a run (1)", f"data.path={name}", *steps(2), "trainer.max_epochs=1")
    assert "8 shots" in succeed("resume=a run (1)")


@pytest.mark.parametrize(
    ("solver", "mu0", "reason"),
    [("pgd", 1e4, "schedule.mu0"), ("psgd", 1e4, "schedule.mu0"), ("psgd", 1e300, "infinity")],
)
def test_a_diverging_run_says_why_and_saves_no_state(solver, mu0, reason):
    step = ("schedule=constant", f"schedule.mu0={mu0}")
    message = refusal(*SMALL, f"solver={solver}", "max_bond=4", *step, "hydra.run.dir=run")
    assert "diverged in epoch" in message and reason in message
    assert support.status("run") == "failed"
    assert not Path("run/state.npz").exists() and not Path("run/result.json").exists()


def test_lightnings_own_arguments_and_loggers_are_passed_on():
    logger = "{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    printed = succeed(*steps(9), "trainer.max_steps=4", f"trainer.logger={logger}")
    assert "continue  torchqst resume=" in printed
    (table,) = Path("logs").rglob("metrics.csv")
    with table.open() as file:
        *epochs, final = csv.DictReader(file)
    (result,) = map(read, Path("outputs").glob("*/result.json"))
    assert [float(row["loss"]) for row in epochs] == result["history"]["loss"]
    assert [row["step"] for row in epochs] == list("1234")
    assert float(final["result/loss"]) == result["scores"]["fit"]
    assert result["purity"] is None and "result/purity" not in final
    assert "solver: pgd" in table.with_name("hparams.yaml").read_text()
