"""Files of format version 1 open, and those of a newer version are refused by name."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.cli.support import BARE, contents, density, read, refusal, succeed
from torchqst.cli.report import main as report


@pytest.fixture(autouse=True)
def _version_1(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "v1", tmp_path, dirs_exist_ok=True)


def test_states_and_counts():
    truth = density(".", "truth.npz")
    assert np.allclose(dense.matrix(qst.load_state("truth.npz")), truth)
    assert np.allclose(
        dense.matrix(qst.io.load_purification("mle/state.npz").to_mpo()), density("mle")
    )
    data = qst.read_measurements("pauli.npz")
    assert (data.shots, data.povm.settings) == (2000, 27)
    fit = qst.reconstruct(data, intervals=False).state
    assert dense.relative_error(dense.matrix(fit), truth) < 0.25


def test_a_checkpoint_of_pgd_goes_on_as_the_paper_does():
    rho = density("pgd")
    observed = dense.frequencies(qst.read_measurements("sic.csv", povm="local_sic"))
    for epoch in range(2, 5):
        rho = dense.pgd_step(rho, observed, 5 / 8 * 2**3 * 0.9**epoch, bond=4)
    succeed("resume=pgd", *BARE)
    assert dense.relative_error(density("pgd"), rho) < 1e-8


def test_a_checkpoint_of_maximum_likelihood_goes_on():
    (first,) = read("mle/result.json")["history"]["loss"]
    succeed("resume=mle", *BARE)
    losses = read("mle/result.json")["history"]["loss"]
    assert losses[0] == first > losses[-1]
    assert dense.relative_error(density("mle"), density(".", "truth.npz")) < 0.25


def test_a_result_and_a_sweep():
    before = contents("sweep/0")
    succeed("resume=sweep", *BARE)
    assert before.items() <= contents("sweep/0").items()
    error = read("sweep/0/result.json")["target"]["relative_error"]
    for directory in ("sweep", "sweep/0"):
        succeed(directory, command=report)
        assert f"{error:.3g}" in Path(directory, "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        ("pgd/last.ckpt", "resume=pgd"),
        ("pgd/run.json", "resume=pgd"),
        ("sweep/sweep.json", "resume=sweep"),
        ("truth.npz", "target=truth.npz"),
        ("pgd/result.json", "pgd"),
    ],
)
def test_a_newer_version_is_refused(name, argument):
    path, newer = Path(name), {"format_version": 2}
    if path.suffix == ".ckpt":
        torch.save(torch.load(path, weights_only=True) | newer, path)
    elif path.suffix == ".npz":
        np.savez(path, **dict(np.load(path)) | newer)
    else:
        path.write_text(json.dumps(read(path) | newer))
    message = refusal(argument) if "=" in argument else refusal(argument, command=report)
    assert name in message and "format_version 2" in message and "Upgrade" in message
