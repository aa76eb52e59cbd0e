"""The fidelity with no model, against dense matrices and the textbook's formulas."""

import numpy as np
import pytest

import torchqst as qst
from tests import dense
from torchqst import povms, states
from torchqst.analysis.direct.fidelity import direct_fidelity
from torchqst.states.arrays import as_mps


def codes(result):
    return {warning.code for warning in result.warnings}


def parity(data, setting, sites):
    rows = data.setting == setting
    signs = (-1.0) ** data.outcomes[rows][:, sites].sum(1)
    return data.counts[rows] @ signs / data.counts[rows].sum()


@pytest.mark.parametrize(
    "povm", [povms.pauli(3), povms.local_sic(3), povms.local_haar(3, settings=40)], ids=repr
)
def test_any_pure_target_of_few_sites(povm):
    rho, pure = dense.random_density(8, 3, seed=1), dense.random_density(8, 1, seed=2)
    state, target = qst.MPO.from_dense(0.4 * rho + 0.6 * pure), as_mps(qst.MPO.from_dense(pure))
    truth = 0.6 + 0.4 * np.vdot(pure, rho).real
    exact = direct_fidelity(qst.simulate(state, povm, 10**12), target)
    assert exact.value == pytest.approx(truth, abs=1e-4)
    found = [direct_fidelity(qst.simulate(state, povm, 5400, seed=s), target) for s in range(60)]
    deviations = [(each.value - truth) / each.standard_error for each in found]
    assert abs(np.mean(deviations)) < 0.5 and 0.7 < np.std(deviations) < 1.3


def test_a_parity_scan_gives_the_textbook_value():
    n = 14
    phases = np.exp(-1j * np.pi * np.arange(n) / n)
    turns = [np.eye(2), *(np.array([[1, p], [1, -p]]) / 2**0.5 for p in phases)]
    povm = povms.from_unitaries(np.stack([[turn] * n for turn in turns]))
    data = qst.simulate(states.add_noise(states.ghz(n), 0.03), povm, [4000] + [500] * n)
    rows = (data.setting == 0) & (np.ptp(data.outcomes, axis=1) == 0)
    coherence = np.mean([(-1) ** k * parity(data, k + 1, slice(None)) for k in range(n)])
    textbook = (data.counts[rows].sum() / 4000 + coherence) / 2
    found = direct_fidelity(data, as_mps(states.ghz(n)))
    assert found.value == pytest.approx(textbook, abs=found.standard_error / 2)


def test_two_stabilizer_settings_give_the_textbook_bound():
    n = 16
    state = states.add_noise(states.cluster(n), 0.01)
    data = qst.simulate(state, povms.from_bases(["XZ" * 8, "ZX" * 8]), 10_000)
    padded = np.pad(data.outcomes, ((0, 0), (1, 1)))
    broken = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) % 2
    passed = [(data.setting == k) & ~broken[:, k::2].any(1) for k in range(2)]
    textbook = sum(data.counts[rows].sum() / 5000 for rows in passed) - 1
    result = qst.reconstruct(data, target="cluster")
    assert result.target.direct_fidelity is None
    assert result.target.fidelity_lower_bound >= textbook - 1e-6
    low, high = result.target.fidelity_interval
    assert textbook - 0.03 < low < state.inner(states.cluster(n)) < high
    assert "at least" in str(result)


def test_settings_that_say_nothing_give_nothing():
    data = qst.simulate(states.ghz(24), povms.local_sic(24), 2000)
    found = direct_fidelity(data, as_mps(states.ghz(24)))
    assert found is None or (found.value is None and found.interval[1] - found.interval[0] > 0.5)


@pytest.mark.parametrize(("n", "known", "width"), [(12, 0.551, 0.025), (16, 0.454, 0.12)])
def test_measured_ghz_states(public_data, n, known, width):
    """At 16 qubits the scan has only 12 angles, which do not isolate the coherence."""
    result = qst.reconstruct(public_data / f"ibm_ghz/ghz{n}.npz", target="ghz")
    assert result.target.direct_fidelity == pytest.approx(known, abs=0.005)
    low, high = result.target.fidelity_interval
    assert low < known < high < low + width
    assert "undetermined" in codes(result)
    assert result.purity_intervals[-1][0] < known**2


@pytest.mark.parametrize(("n", "possible"), [(11, 0.87), (20, 0.74)])
def test_measured_cluster_states_are_undetermined(public_data, n, possible):
    result = qst.reconstruct(public_data / f"ion_chain/cluster{n}.csv", target="cluster")
    assert "undetermined" in codes(result)
    assert result.target.fidelity_interval[1] >= possible
