"""Every file in conf/ runs. The launchers are in test_launchers, and ddp in tests/training."""

import re

import numpy as np
import pytest
import torch
import yaml
from omegaconf import OmegaConf

import torchqst as qst
from tests import dense
from tests.cli.support import BARE, density, read, refusal, run, succeed
from torchqst.cli.hydra.mistakes import flatten
from torchqst.cli.hydra.paths import CONF

OPTIONS = sorted(
    {f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml")}
    - {"trainer=ddp", "data=default", "readout=default", "analysis=default"}
)
NEEDS = {
    "init=file": ["init.path=state.npz"],
    "state=file": ["state.path=state.npz"],
    "state=graph": ["state.edges=[[0,1]]"],
    "povm=file": ["povm.path=effects.npy"],
    "povm=global_file": ["povm.path=vectors.npy"],
    "schedule=theorem": ["povm=mub"],
}


@pytest.mark.parametrize("option", OPTIONS)
def test_option_runs(option):
    if option == "trainer=gpu" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    qst.save_state("state.npz", qst.states.w(2))
    np.save("effects.npy", dense.SIC)
    np.save("vectors.npy", np.stack([np.eye(4), np.fft.fft(np.eye(4)) / 2]))
    group, name = option.split("=")
    solver = [] if group in ("solver", "experiment") else ["solver=pgd"]
    sizes = ("n=2", "shots=500", "max_bond=4", "solver.max_iterations=2")
    run("run", option, *solver, *NEEDS.get(option, []), *sizes, *BARE)
    assert read("run/run.json")["choices"][group] == name
    # The run has the file's own values, except where this test overrides them.
    used, written = (
        read("run/run.json")["parameters"],
        yaml.safe_load((CONF / group / f"{name}.yaml").read_bytes()),
    )
    typed = {item.partition("=")[0] for item in (*NEEDS.get(option, []), *sizes)}
    for key, value in flatten(written, "" if group == "experiment" else f"{group}.").items():
        if key not in typed and not re.search(r"defaults|^hydra|\$\{", f"{key} {value}"):
            assert used[key] == value
    result = read("run/result.json")
    assert result["epochs"] > 0
    assert result["fitted_purity"] == pytest.approx(np.linalg.norm(density("run")) ** 2)


@pytest.mark.parametrize("options", [qst.MLE(), qst.PGD(), qst.PSGD()], ids=lambda o: o.name)
def test_a_solvers_defaults_are_those_of_python(options):
    listed = OmegaConf.create(succeed(f"solver={options.name}", "--cfg", "job")).solver
    assert {key: listed[key] for key in listed if key != "_target_"} == vars(options)


def test_a_runs_config_repeats_it():
    run("first", "experiment=paper_pgd", "n=3", "seed=4", "solver.max_iterations=3", *BARE)
    run("second", "--config-path", "first")
    assert np.array_equal(density("first"), density("second"))


def test_a_run_keeps_its_settings_when_a_config_file_changes(tmp_path):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    path = tmp_path / "mine/experiment/tiny.yaml"
    path.write_text("# @package _global_\ndefaults:\n  - override /solver: pgd\nn: 2\n")
    run("run", "--config-dir", "mine", "experiment=tiny", "trainer.max_epochs=1", *BARE)
    path.write_text(path.read_text().replace("n: 2", "n: 4\nmax_bond: 1"))
    assert "n was 2, now 4" in refusal("resume=run", "experiment=tiny")
    succeed("resume=run", "trainer.max_epochs=2")
    assert {"n": 2, "solver": "pgd", "epochs": 2}.items() <= read("run/result.json").items()
