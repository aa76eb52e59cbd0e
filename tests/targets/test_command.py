"""Targets from the command line to the fidelity."""

import re
from pathlib import Path

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from tests.cli.support import BARE, density, read, refusal, run
from tests.targets.support import FILES


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(*arguments):
    run("run", *arguments, *BARE, "overwrite=true")
    content = read("run/result.json")
    return content["target"], {
        warning["code"]: warning["message"] for warning in content["warnings"]
    }


def test_rounded_and_unphysical_targets():
    data, psi = f"data.path={FILES / 'clean3.csv'}", np.load(FILES / "psi3.npy")
    target, warnings = result(data, f"target={FILES / 'target_rounded_2.npy'}")
    exact = (psi.conj() @ density("run") @ psi).real
    assert target["fidelity"] == pytest.approx(exact, abs=0.01) and not warnings
    target, warnings = result(data, f"target={FILES / 'target_linear_inversion.npy'}")
    assert 0.9 < target["fidelity"] < 1 and "target_not_physical" in warnings


def test_a_vector_in_qiskits_order():
    arguments = (
        f"data.path={FILES / 'circuit3.csv'}",
        f"target={FILES / 'circuit3_qiskit_order.npy'}",
    )
    assert "target_order=reversed" in "".join(result(*arguments)[1].values())
    target, warnings = result(*arguments, "target_order=reversed")
    assert target["fidelity"] > 0.99 and not warnings


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        ("target=product state.pattern=r1+", qst.states.product(3, pattern="r1+")),
        ("target=ising state.field=0.5", qst.states.ising(3, field=0.5)),
        ("target=graph state.edges=[[0,2]]", qst.states.graph(3, [(0, 2)]).to_mpo()),
        ("target=w state.noise=0.3", qst.states.add_noise(qst.states.w(3), 0.3)),
    ],
)
def test_a_named_target_takes_its_keys(keys, state):
    target, _ = result(f"data.path={FILES / 'clean3.csv'}", *keys.split())
    distance = np.linalg.norm(density("run") - dense.matrix(state))
    assert target["frobenius_error"] == pytest.approx(distance, abs=1e-5)


def test_a_simulations_target_shares_its_keys_but_not_its_noise():
    keys = "n=2 shots=5000 state=product state.pattern=r1 state.noise=0.2 target=product"
    assert result(*keys.split())[0]["fidelity"] == pytest.approx(0.9**2, abs=0.04)


def test_keys_that_the_target_cannot_take_are_refused():
    data = f"data.path={FILES / 'clean3.csv'}"
    assert "state.field" in refusal(data, "target=ghz", "state.field=2")
    assert "state.field" in refusal(data, "target=xxz", "state=ising", "state.field=2")
    assert "state.edges" in refusal(data, "target=graph")


def test_the_manual():
    page = (Path(__file__).parents[2] / "docs/targets.md").read_text(encoding="utf-8")
    (snippet,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(snippet, {})
