"""torchqst-simulate writes files that torchqst reads."""

import os
import shlex
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chisquare

from tests import dense
from tests.cli.support import BARE, density, read, refusal, run, succeed
from torchqst.cli.commands.simulate import main


@pytest.mark.parametrize(
    ("out", "measurement"),
    [
        ("a.csv", ["povm=pauli"]),
        ("a.json", ["povm=pauli", "readout.path=calibration.csv"]),
        ("my shots.txt", []),
        ("a.csv", ["d=3"]),
        ("a.npz", ["povm=local_haar", "povm.settings=20"]),
    ],
)
def test_the_printed_command_fits_the_data_of_the_same_simulation(out, measurement):
    Path("calibration.csv").write_text("prepared,outcome,count\n00,00,9\n00,01,1\n11,11,9\n")
    experiment = ("n=2", "shots=900", "state=random_mps", "max_bond=4", "seed=5", *measurement)
    printed = succeed(*experiment, f"out={out}", "state_out=truth.npz", command=main)
    fit = ("solver=pgd", "solver.max_iterations=3", *BARE)
    run(
        "read",
        *shlex.split(printed.partition("fit with  torchqst")[2]),
        "max_bond=4",
        "seed=5",
        *fit,
    )
    run("direct", *experiment, *fit)
    assert np.allclose(density("read"), density("direct"), rtol=0, atol=1e-9)
    assert read("read/result.json")["target"]["relative_error"] == pytest.approx(
        dense.relative_error(density("read"), density(".", "truth.npz"))
    )


def test_the_shots_follow_the_saved_state():
    noisy = ("state=w", "state.rotate=true", "state.noise=0.2", "state.channel=damping")
    succeed("n=3", "shots=20000", *noisy, "out=a.txt", "state_out=truth.npz", command=main)
    seen = Counter(map(tuple, np.loadtxt("a.txt", dtype=int)))
    expected = dense.probabilities(density(".", "truth.npz"), [dense.SIC] * 3)
    counts = [seen[outcome] for outcome in np.ndindex(expected.shape)]
    assert chisquare(counts, 20000 * expected.ravel()).pvalue > 1e-3


def test_several_files_at_once():
    succeed("-m", "n=2", "seed=0,1", "out=counts_${seed}.csv", command=main)
    assert Path("counts_0.csv").read_text() != Path("counts_1.csv").read_text()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("n=2", "out needs a value"),
        ("out=mine.csv", "overwrite=true"),
        ("out=a.csv state_out=mine.csv", "overwrite=true"),
        ("out=a.npz state_out=a.npz", "twice"),
        ("out=a.csv state_out=mine.csv/state.npz", "cannot write"),
        ("-m seed=0,1 out=a.csv", "twice"),
        ("out=a.xlsx", ".csv"),
        ("out=a.csv povm=local_haar", ".npz"),
        ("out=a.csv solver=pgd", "no key 'solver'"),
    ],
)
def test_a_mistake_writes_nothing(line, expected):
    Path("mine.csv").write_text("mine")
    assert expected in refusal(*line.split(), command=main)
    assert os.listdir() == ["mine.csv"] and Path("mine.csv").read_text() == "mine"
