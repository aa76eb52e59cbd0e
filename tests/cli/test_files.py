"""Files on the command line: bare, several, by pattern, by group, and with awkward names."""

import csv
import hashlib
import os
import re
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from tests.cli import support
from tests.cli.support import BARE, density, read, refusal, run, steps, succeed
from torchqst.cli.commands.report import main as report
from torchqst.cli.hydra.overrides import parse, quoted, value_of
from torchqst.cli.hydra.typed import to_overrides

AWKWARD = ["${seed}.csv", "a, b.csv", "µs=2 量.csv", "it's [1].csv", r"\${n}\.csv", "007"]
QUICK = steps(1)


def write(name, shots):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"basis,outcome,count\nXZ,01,{shots - 5}\nZZ,11,5\n")


def table(directory):
    succeed(directory, command=report)
    with open(f"{directory}/results.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", AWKWARD)
def test_a_name_comes_through_hydra_as_it_is(name):
    for path in (name, "b.csv"):
        write(path, 10)
    for arguments, expected in [
        ([name], name),
        ([f"data.path={name}"], name),
        ([name, "b.csv"], [name, "b.csv"]),
        ([f"data.path=[{name},b.csv]"], [name, "b.csv"]),
    ]:
        (override,) = to_overrides(arguments)
        config = OmegaConf.create({"path": parse(override).value()})
        assert OmegaConf.to_container(config, resolve=True)["path"] == expected
    assert value_of("resume", [quoted("resume", name)]) == name


def test_a_sweep_over_awkward_names_in_an_awkward_directory(tmp_path, monkeypatch):
    for place, name in enumerate(AWKWARD):
        write(Path("${x}, é", name), 10 + place)
    monkeypatch.chdir("${x}, é")
    printed = succeed("-m", f"data.path={','.join(AWKWARD)}", *QUICK, "hydra.sweep.dir=ü, 1")
    assert all(f"data.path={name}: finished" in printed for name in AWKWARD)
    monkeypatch.chdir("..")
    assert "6 of them done before" in succeed("resume=${x}, é/ü, 1")
    rows = table("${x}, é/ü, 1")
    assert [(row["data.path"], int(row["shots"])) for row in rows] == [
        (name, 10 + place) for place, name in enumerate(AWKWARD)
    ]
    monkeypatch.chdir("${x}, é")
    assert "10 shots" in succeed("--config-path", "ü, 1/0", f"hydra.run.dir={tmp_path}/again")


def test_several_files_are_one_experiment_however_they_are_named(monkeypatch):
    files = {"runs/a.csv": 10, "runs/b c.csv": 20}
    for name, shots in files.items():
        write(name, shots)
    run("shell", *files, *steps(2))
    run("pattern", "runs/*.csv", *steps(2), "trainer.max_epochs=1")
    run("list", "data.path=[runs/a.csv,runs/b c.csv]", *steps(2), "trainer.max_epochs=1")
    hashes = {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in files}
    assert read("pattern/run.json")["provenance"]["files"] == hashes
    assert read("shell/result.json")["shots"] == 30
    write("runs/new.csv", 10)
    assert "runs/*.csv has other content" in refusal("resume=pattern")
    os.remove("runs/new.csv")
    monkeypatch.chdir("shell")
    for name in ("../pattern", "../list"):
        succeed(f"resume={name}")
        assert np.array_equal(density(name), density("."))
    write("../runs/b c.csv", 21)
    assert "has other content" in refusal("resume=../list")


COLUMN = "time (µs)"


def write_decay(times, shots=10**5):
    """A qubit whose Bloch vector is (0.6, 0.8, 0)·exp(-t), in lab A, and half that in B."""
    lines = [f"lab,{COLUMN},basis,outcome,count"]
    for lab, scale in (("A", 1), ("B", 0.5)):
        for time in times:
            for basis, length in zip("XYZ", (0.6, 0.8, 0), strict=True):
                zeros = round(shots * (1 + scale * length * np.exp(-time)) / 2)
                lines += [
                    f"{lab},{time},{basis},0,{zeros}",
                    f"{lab},{time},{basis},1,{shots - zeros}",
                ]
    Path("decay.csv").write_text("\n".join(lines), encoding="utf-8")


def test_a_fit_for_each_value_of_a_column():
    times = np.array([0.1, 0.5, 2])
    write_decay(times[::-1])
    np.save("start.npy", np.array([1, 0.6 + 0.8j]) / 2**0.5)
    line = ("decay.csv", f"data.by={COLUMN}", "data.where.lab=A", "target=start.npy")
    printed = succeed(*line, "analysis.report=false", "analysis.splits=2", "hydra.sweep.dir=sweep")
    assert f"job 1 {COLUMN}=0.5: finished" in printed
    assert "3 of them done before" in succeed("resume=sweep")
    rows = table("sweep")
    assert [float(row[COLUMN]) for row in rows] == times.tolist()
    for name, power in (("fidelity", 1), ("purity", 2)):
        low, value, high = np.array(
            [[float(row[name + end]) for row in rows] for end in ("_low", "", "_high")]
        )
        exact = (1 + np.exp(-power * times)) / 2
        assert np.allclose(value, exact, atol=0.005)
        assert (low < exact).all() and (exact < high).all() and (high - low < 0.05).all()
    page = Path("sweep/report.html").read_text(encoding="utf-8")
    assert re.findall("Against (.*)</h2>", page) == [COLUMN] and 'alt="fidelity, purity' in page


def test_fits_of_a_file_that_has_changed_leave_the_report():
    write_decay([1], shots=100)
    succeed("decay.csv", "data.by=lab", *QUICK, "hydra.sweep.dir=sweep")
    write_decay([1], shots=200)
    succeed("resume=sweep")
    rows = [(row["lab"], row["shots"], row["status"]) for row in table("sweep")]
    old, new = ("300", "superseded"), ("600", "finished")
    assert rows == [("A", *old), ("B", *old), ("A", *new), ("B", *new)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("data.by=lab", "give the file too"),
        ("decay.csv data.by=labs", "labs"),
        ("decay.csv data.by=lab hydra.run.dir=run", "data.by makes a sweep"),
    ],
)
def test_a_mistake_with_groups_leaves_nothing(line, expected):
    write_decay([1])
    assert expected in refusal(*line.split())
    assert os.listdir() == ["decay.csv"]


def test_measured_data_show_their_file_and_target_and_no_simulation():
    write("counts.csv", 40)
    run("run", "counts.csv", "target=ghz", "state.noise=0.1", "solver=pgd", BARE[0])
    shown = support.hyperparameters("run")
    wanted = {"data.path": "counts.csv", "target": "ghz", "n": 2, "shots": 40, "state.noise": 0.1}
    assert wanted.items() <= shown.items()
    assert [key for key in shown if key.startswith("state")] == ["state.noise"]
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "From <code>counts.csv</code>. Target: <code>ghz</code>." in page
    config = page.partition('<pre id="config">')[2]
    assert config.startswith("data:\n  path: counts.csv") and "noise: 0.1" in config
    assert not re.search("^(n|shots):|random_mpdo", config, re.MULTILINE)
    succeed("run", command=report)
    assert Path("run/report.html").read_text(encoding="utf-8").endswith(config)
