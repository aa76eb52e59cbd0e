"""A program whose text does not show that its qubits were renumbered."""

import json
import re

import numpy as np
import pennylane as qml
import pytest

import torchqst as qst
from tests.cli.support import BARE, read, run, succeed
from tests.targets.support import infidelity, random_vector
from torchqst.analysis.checks.numbering import other_numbering
from torchqst.errors import InputError
from torchqst.io.targets import given_target, read_target


def exported(first_use):
    """PennyLane's program, and the state on the wires 0, 1, 2, ... with some noise."""
    n = len(first_use)

    @qml.qnode(qml.device("default.qubit", wires=n))
    def node():
        rng = np.random.default_rng(0)
        for wire in first_use:
            qml.U3(*rng.uniform(0.4, 2.6, 3), wire)
        for wire in range(n - 1):
            qml.CRX(rng.uniform(1, 2), [wire, wire + 1])
        return qml.state()

    return qml.to_openqasm(node)(), qst.states.add_noise(qst.io.state_from_numpy(node()), 0.02)


def advised(message):
    return re.search(r"'(target_order=(\[.*?\]))'", message)


@pytest.mark.parametrize("n", [4, 6, 10])
def test_the_order_is_found_on_any_chain(n):
    rng = np.random.default_rng(n)
    first_use, chain = np.roll(range(n), 2).tolist(), [1, 2, 0, *range(3, n)]
    first_use[:3] = rng.permutation(first_use[:3]).tolist()
    text, state = exported(first_use)

    def notice(text, state, **said):
        given = given_target(text, **said).mapped(lambda target: target.reordered(chain))
        return other_numbering(state.reordered(chain), given)

    order = json.loads(advised(notice(text, state).message)[2])
    assert order == np.argsort(first_use).tolist()
    assert notice(text, state, order=order) is None and notice(text, state, order="given") is None
    text, state = exported(range(n))
    assert notice(text, state) is None
    assert notice(text, qst.states.rotate(state)) is None


def test_the_fidelity_waits_for_the_order_and_its_advice_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, state = exported([1, 2, 0])
    (tmp_path / "wires.qasm").write_text(text)
    qst.write_measurements("counts.csv", qst.simulate(state, qst.povms.pauli(3), 8000))
    run("run", "data.path=counts.csv", "target=wires.qasm", *BARE)
    result = read("run/result.json")
    (warning,) = result["warnings"]
    assert result["target"]["fidelity"] is None and warning["code"] == "target_convention"
    succeed("resume=run", advised(warning["message"])[1])
    assert read("run/result.json")["target"]["fidelity"] == pytest.approx(0.96, abs=0.03)
    assert qst.load_result("run").target.fidelity == pytest.approx(0.96, abs=0.03)


def test_a_list_renumbers_any_target():
    vector = random_vector(3)
    state = read_target(vector, order=[2, 0, 1])[0].reordered()
    assert infidelity(state, vector.reshape(2, 2, 2).transpose(2, 0, 1).ravel()) < 1e-12
    with pytest.raises(InputError, match="each of the sites 0 to 2"):
        read_target(vector, order=[0, 1])
