"""Bad input gets one line that names it, a nonzero exit, and leaves no run behind."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.support import refusal
from torchqst.cli.commands.reconstruct import main
from torchqst.errors import InputError

FILES = {
    "good.csv": "basis,outcome,count\nXZ,01,3\nZZ,11,5\n",
    "ragged.csv": "basis,outcome,count\nXZ,01,3\nZZZ,111,5\n",
    "negative.csv": "basis,outcome,count\nXZ,01,3\nZZ,11,-5\n",
    "range.csv": "basis,outcome,count\nXZ,01,3\nZZ,12,5\n",
    "shots.txt": "0 1\n1 1\n",
    "empty.csv": "",
}

MISTAKES = {
    "data.path=absent.csv": "absent.csv",
    "data.path=ragged.csv": "ragged.csv, line 3",
    "data.path=negative.csv": "negative.csv, line 3",
    "data.path=range.csv": "range.csv, line 3",
    "data.path=empty.csv": "empty.csv",
    "data.path=shots.txt": "povm=",
    "data.path=shots.txt povm=file povm.path=effects.npy": "identity",
    "data.path=good.csv target=gzh": "ghz",
    "data.path=good.csv target=three.npy": "3",
    "data.path=": "data.path is empty",
    "absent.csv": "'absent.csv' names no file",
    "absent/*.csv": "names no file",
    "n 8": "KEY=VALUE",
    ".": "is a directory",
    "good.csv data.path=good.csv": "both name the data",
    "+solver._target_=absent.Solver": "leave out the +",
    "solver._target_=absent.Solver": "No module named 'absent'",
    "solver._target_=math.pi": "no class or function",
    "data=good.csv": "data.path=good.csv?",
    "shot=100": "Did you mean shots?",
    "+shot=100": "Did you mean shots?",
    "qubits=4": "Did you mean n?",
    "solver=pdg": "solver=pgd?",
    "solver.batch_size=8": "solver=psgd only",
    "+solver.tolerence=1": "tolerance",
    "experiment=paper": "paper_pgd",
    "init=file": "init.path",
    "n=0": "n must be",
    "n=four": "n must be",
    "d=1": "d must be",
    "shots=-5": "shots must be",
    "shots=10,000": "numbers take no commas",
    "seed=-1": "seed must be",
    "max_bond=big": "max_bond must be",
    "state.noise=2": "noise",
    "state.noise=[]": "noise",
    "n=(4": "cannot read 'n=(4'",
    "n=${m}": "'m' not found",
    "--shots 100": "KEY=VALUE",
    "~seed": "cannot be deleted",
    "analysis.observables=[Q0]": "Q0",
    "checkpoint.every_seconds=-1": "checkpoint.every_seconds",
    "resume=absent": "absent is no directory",
    "resume=.": "holds no run.json",
    "hydra.run.dir=good.csv": "cannot write",
    "trainer.max_epoch=3": "trainer.max_epochs?",
    "trainer.max_time=10": "DAYS:HOURS",
    "trainer.precision=16": "imaginary",
    "trainer.accelerator=mps": "complex128",
    "trainer.devices=0": "trainer.devices",
    "trainer.num_nodes=2": "started alone",
    "trainer.callbacks=[3]": "Callback",
    "-m seed=0,1 hydra.run.dir=here": "hydra.sweep.dir",
    "-m seed=0,1 shot=5": "Did you mean shots?",
    "-m solver=pgd,pdg": "solver=pgd?",
    "-m solver=pgd,mle solver.patience=3": "solver=pgd and solver=psgd only",
    "-m seed=0,1 trainer.max_epoch=3": "trainer.max_epochs?",
    "-m seed=0,1 hydra.launcher.n_jobs=2": "hydra/launcher=joblib",
    "-m seed=range(0)": "empty",
}


@pytest.mark.parametrize(("line", "expected"), MISTAKES.items(), ids=list(MISTAKES))
def test_one_message(line, expected):
    for name, text in FILES.items():
        Path(name).write_text(text)
    np.save("effects.npy", [np.diag([1, 0]), np.diag([0, 0.5])])
    np.save("three.npy", np.eye(8)[0])
    message = refusal(*shlex.split(line))
    assert message.startswith("torchqst: ") and expected in message
    assert not list(Path().glob("outputs/*"))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_an_absent_gpu():
    assert "'cuda:0' is absent" in refusal("trainer=gpu")


def test_the_traceback_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(InputError):
        main(["shots=0"])
