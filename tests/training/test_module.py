"""The LightningModule under a Trainer of the user's own."""

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchqst as qst
from tests import dense
from torchqst.api import make_problem
from torchqst.training import SolverDataModule, TomographyModule
from torchqst.training.checkpoint import Checkpoints, load_checkpoint, save_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
DATA = qst.simulate(qst.states.random_mps(3, bond=4), qst.povms.local_sic(3), 2000)
METHOD = qst.PSGD(max_iterations=5, holdout=0, tolerance=0)


def fit(folder, resume=None, **arguments):
    module = TomographyModule(make_problem(DATA, max_bond=4), METHOD)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", default_root_dir=folder, **quiet, **arguments)
    trainer.fit(module, datamodule=SolverDataModule(module), ckpt_path=resume)
    return module


def test_lightnings_own_checkpoints_resume_it(tmp_path):
    saver = ModelCheckpoint(tmp_path)
    assert fit(tmp_path, max_epochs=2, callbacks=[saver]).solver.epoch == 2
    resumed = fit(tmp_path, saver.best_model_path, max_epochs=-1)
    expected = qst.reconstruct(DATA, solver=METHOD, max_bond=4, intervals=False)
    assert np.array_equal(dense.matrix(resumed.solver.fit().state), dense.matrix(expected.state))
    assert resumed.history == expected.history


@pytest.mark.parametrize(("interval", "expected"), [(0, [1, 2, 3, 4, 5]), (3600, [1, 5])])
def test_when_checkpoints_are_written(tmp_path, monkeypatch, interval, expected):
    epochs = []
    monkeypatch.setattr(
        "torchqst.training.checkpoint.save_checkpoint",
        lambda _, snapshot: epochs.append(snapshot["solver"]["epoch"]),
    )
    saver = Checkpoints(tmp_path / "last.ckpt", every_seconds=interval)
    fit(tmp_path, max_epochs=-1, callbacks=[saver], enable_checkpointing=False)
    assert epochs == expected


def test_nan_never_replaces_a_checkpoint(tmp_path):
    snapshot, path = fit(tmp_path, max_epochs=1).snapshot(), tmp_path / "last.ckpt"
    save_checkpoint(path, snapshot)
    snapshot["solver"]["stages"][0]["train"][0][0] = torch.nan
    with pytest.raises(qst.DivergenceError, match="NaN"):
        save_checkpoint(path, snapshot)
    assert load_checkpoint(path)["solver"]["stages"][0]["train"][0].isfinite().all()
