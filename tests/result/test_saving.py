"""Saving and loading, and what a result can be asked afterwards."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from tests.cli.support import BARE, succeed
from torchqst import povms, states
from torchqst.cli.commands import report

RELEASE = Path(__file__).parents[1] / "fixtures/v1"
TARGET = states.random_mps(4, seed=3)
STATE = states.add_noise(TARGET, 0.05)
DATA = qst.simulate(STATE, povms.pauli(4), 16_200)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return qst.reconstruct(DATA, target=TARGET, observables={"<b>": "X0 Y1"}, seed=4)


def same(a, b):
    """Whether `b` holds all of `a`, to rounding."""
    if isinstance(a, dict):
        return all(same(value, b[key]) for key, value in a.items())
    if isinstance(a, list):
        return all(same(x, y) for x, y in zip(a, b, strict=True))
    return b == (pytest.approx(a, rel=1e-9, abs=1e-12) if isinstance(a, float) else a)


def test_a_saved_result_comes_back_whole(result):
    result.save("run")
    loaded = qst.load_result("run")
    assert same(result.to_dict(), loaded.to_dict()) and str(loaded) == str(result)
    assert (loaded.target, loaded.noise.error_rates) == (result.target, result.noise.error_rates)
    np.testing.assert_array_equal(dense.matrix(loaded.state), dense.matrix(result.state))
    before, after = (each.estimate("entropy(0-1)").interval for each in (result, loaded))
    assert after == pytest.approx(before, abs=0.01)
    succeed("run", command=report.main)


def test_saving_replaces_nothing_unasked(result):
    result.save("run")
    other = qst.reconstruct(DATA, max_bond=1, intervals=False)
    with pytest.raises(qst.InputError, match="overwrite=True"):
        other.save("run")
    other.save("run", overwrite=True)
    assert qst.load_result("run").target is None and not Path("run/target.npz").exists()
    qst.write_measurements("lab/counts.npz", DATA)
    with pytest.raises(qst.InputError, match=r"Choose another directory\.$"):
        other.save("lab", overwrite=True)


def test_the_fidelity_with_another_target(result):
    other = states.add_noise(TARGET, 0.3)
    before = result.estimate("entropy(0)")
    for target, truth, width in [
        (TARGET, STATE.inner(TARGET), 0.1),
        (other, qst.analysis.fidelity(STATE, other), 0.25),
    ]:
        low, high = result.fidelity(target).interval
        assert low - 0.01 < truth < high + 0.01 and high - low < width
    own = result.fidelity(dense.matrix(TARGET))
    assert own.direct == pytest.approx(result.target.direct_fidelity)
    assert result.estimate("entropy(0)") == before
    with pytest.warns(UserWarning, match="target_convention"):
        mirrored = dense.partial_trace(dense.matrix(TARGET), list(range(TARGET.n))[::-1])
        assert np.isnan(result.fidelity(mirrored).value)
    assert result.fidelity(mirrored, target_order="reversed").value == pytest.approx(own.value)
    with pytest.raises(qst.InputError, match="the target has 3 sites"):
        result.fidelity(states.w(3))


def test_a_later_target_shows_what_is_undetermined():
    result = qst.reconstruct(qst.simulate(states.w(4), povms.from_bases(["ZZZZ"]), 3000))
    found = result.fidelity("w")
    assert found.undetermined and found.interval[0] < 0.1 and found.interval[1] > 0.95


def test_the_table_the_plots_and_the_display(result):
    table = result.table("Z2")
    assert list(table.index) == ["fidelity", "purity", "half-chain entropy", "<b>", "Z2"]
    assert tuple(table.loc["fidelity", ["low", "high"]]) == result.target.fidelity_interval
    assert table.loc["Z2", "direct"] == pytest.approx(STATE.expectation("Z2"), abs=0.04)
    shown = result._repr_html_()
    assert f"{result.target.fidelity:.4g}" in shown and "&lt;b&gt;" in shown and "<b>" not in shown
    assert result.plot("bloch_vectors")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(qst.InputError, match="density_matrix"):
        result.plot("matrix")
    assert 'id="error_rates"' in result.report("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["finished", "search", "mle", "pgd", "psgd", "vectors", "sweep/0"])
def test_runs_of_the_first_release(name):
    stored = json.loads((RELEASE / name / "result.json").read_text(encoding="utf-8"))
    assert same(stored, qst.load_result(RELEASE / name).to_dict())


def test_counts_that_have_moved():
    shutil.copytree(RELEASE / "finished", "run")
    bare = qst.load_result("run")
    assert bare.plot("convergence").axes and "2,000 shots" in str(bare)
    with pytest.raises(qst.InputError, match=r"data=.*pauli\.npz"):
        bare.estimate("Z0")
    loaded = qst.load_result("run", data=RELEASE / "pauli.npz")
    low, high = loaded.estimate("Z0").interval
    with np.load(RELEASE / "pauli.npz") as file:
        rows = np.char.startswith(file["bases"], "Z")[file["setting"]]
        mean = np.average(1 - 2.0 * file["outcomes"][rows, 0], weights=file["counts"][rows])
    assert mean - 0.1 < low < mean < high < mean + 0.1
    with pytest.raises(qst.InputError, match="other counts"):
        qst.load_result("run", data=qst.simulate(states.w(3), povms.pauli(3), 2000))


def test_a_run_of_the_command_from_elsewhere(monkeypatch):
    qst.write_measurements("counts.csv", DATA)
    succeed("counts.csv", "hydra.run.dir=run", "data.sites=[0,2]", *BARE)
    monkeypatch.chdir("run")
    assert qst.load_result(".").estimate("Y1").direct == pytest.approx(
        STATE.expectation("Y2"), abs=0.04
    )


def test_loading_calls_nothing_that_a_config_names():
    succeed("n=2", "shots=500", "hydra.run.dir=run", *BARE)
    assert qst.load_result("run").data.counts.sum() == 500
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("torchqst.states.random_mpdo", "os.getcwd"))
    with pytest.raises(qst.InputError, match="not part of torchqst"):
        qst.load_result("run").estimate("Z0")


@pytest.mark.parametrize("damage", [{"scores": 3}, {"history": None}, {"n": 9}, {"choices": [1]}])
def test_a_damaged_summary_is_named(result, damage):
    result.save("run")
    Path("run/result.json").write_text(json.dumps(result.to_dict() | damage))
    with pytest.raises(qst.InputError, match=r"result\.json"):
        qst.load_result("run")


def test_natural_calls(result):
    data, quick = qst.simulate(states.w(2), povms.mub(2), 5000), {"intervals": False}
    assert qst.reconstruct(data, solver=qst.MLE, **quick).solver == "mle"
    theorem = qst.reconstruct(data, solver="PGD", schedule="theorem", max_bond=4, **quick)
    assert theorem.state.expectation("Z0 Z1") < -0.9
    result.save("run")
    for init in (result, "run/state.npz", dense.matrix(STATE)):
        assert qst.reconstruct(DATA, init=init, **quick).state.relative_error(STATE) < 0.1
