"""Each doubt ends as a right number, a stop, or a number without a value."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hard_cases import cases, mistakes

import torchqst as qst
from tests import dense
from torchqst import povms, states
from torchqst.analysis.verdict import SPOILS
from torchqst.measurement.readout import estimate_confusion, fold_readout
from torchqst.states.channels import apply_kraus


def codes(result):
    return [warning.code for warning in result.warnings]


def holds(interval, truth):
    return interval[0] - 1e-9 <= truth <= interval[1] + 1e-9


def white(state, share):
    return state * (1 - share) + states.maximally_mixed(state.n) * share


def test_every_warning_has_its_consequence():
    files = (Path(__file__).parents[2] / "torchqst").rglob("*.py")
    source = "".join(path.read_text("utf-8") for path in files)
    assert set(SPOILS) == set(re.findall(r'Notice\(\s*"(\w+)"', source))


@pytest.mark.parametrize("seed", range(3))
def test_reversed_keys_stop_and_the_key_mends_them(seed):
    given = mistakes.reversed_keys(np.random.default_rng(seed))
    with pytest.raises(qst.InputError, match="reverse='outcomes'"):
        qst.reconstruct(given.data, target=given.target)
    data = qst.read_measurements(given.data, reverse="outcomes")
    result = qst.reconstruct(data, target=given.target, intervals=False)
    assert result.target.fidelity == pytest.approx(given.fidelity, abs=0.05)


def test_reversed_keys_stop_when_the_state_drifts_too():
    data = drifting(states.random_mps(3, seed=1), lambda s, t: states.add_noise(s, 0.2 * t), 0)[0]
    with pytest.raises(qst.InputError, match="Reversed keys"):
        qst.reconstruct(qst.read_measurements(data, reverse="outcomes"))


def test_a_calibrations_own_noise_makes_no_counts_impossible():
    confusion, povm = np.array([[0.98, 0.02], [0.05, 0.95]]), povms.pauli(2)
    data = qst.simulate(states.product(2), fold_readout(povm, confusion), 900_000)

    def calibrated(errors):
        sites = [1000 - errors, errors], [50, 950]
        counts = np.concatenate([np.kron(site, site) / 1000 for site in sites])
        prepared, read = np.repeat([[0, 0], [1, 1]], 4, axis=0), list(np.ndindex(2, 2)) * 2
        measured = fold_readout(povm, estimate_confusion(prepared, read, counts))
        return qst.Counts(measured, data.outcomes, data.counts, setting=data.setting)

    # 20 errors are due, with a deviation of 4.4.
    assert qst.reconstruct(calibrated(28), intervals=False).state.n == 2
    with pytest.raises(qst.InputError, match=r"impossible_counts.*readout\.path"):
        qst.reconstruct(calibrated(100))


@pytest.mark.parametrize("noise", [0.02, 0.4])
@pytest.mark.parametrize(("conjugate", "order"), [(True, "given"), (False, "reversed")])
def test_a_convention_is_asked_for_and_then_believed(conjugate, order, noise):
    rho = dense.random_density(16, 1, seed=2)
    state = states.add_noise(qst.MPO.from_dense(rho), noise)
    saved = rho.conj() if conjugate else dense.partial_trace(rho, [3, 2, 1, 0])
    result = qst.reconstruct(qst.simulate(state, "pauli", 40_500), target=saved, splits=3)
    target = result.to_dict()["target"]
    assert codes(result) == ["target_convention"] and np.isnan(result.target.fidelity)
    assert {target[key] for key in ("fidelity", "fidelity_interval", "direct_fidelity")} == {None}
    assert result.purity == pytest.approx(state.purity(), abs=0.05)
    for keys, meant in [((order, conjugate), rho), (("given", False), saved)]:
        with warnings.catch_warnings(action="error"):
            found = result.fidelity(saved, target_order=keys[0], target_conjugate=keys[1])
        assert found.value == pytest.approx(np.vdot(meant, dense.matrix(state)).real, abs=0.03)


def test_probabilities_are_no_target():
    data = qst.simulate(states.w(2), "pauli", 900)
    with pytest.raises(qst.InputError, match="square roots"):
        qst.reconstruct(data, target=[0.1, 0.4, 0.5, 0.0])


def test_shuffled_columns_are_put_in_order_unless_their_order_is_given():
    case = cases.named("chain12+shuffled", 3)
    truth = states.add_noise(states.cluster(12), 0.01).purity()
    result = qst.reconstruct(case.data, splits=3)
    assert not result.warnings and result.purity == pytest.approx(truth, abs=0.03)
    given = qst.reconstruct(case.data, order="given", max_bond=4, intervals=False)
    assert given.order == list(range(12)) and np.isnan(given.purity)


def test_a_better_order_that_only_the_fit_shows_is_a_remedy():
    pair = dense.random_density(4, 1, seed=3)
    rho = dense.partial_trace(np.kron(pair, pair), [0, 2, 3, 1])
    result = qst.reconstruct(qst.simulate(qst.MPO.from_dense(rho), "pauli", 40_500), target=rho)
    (remedy,) = result.remedies
    assert remedy["kept"] and remedy["remedy"] in str(result)
    assert not result.warnings and result.target.fidelity > 0.98
    assert result.state.bond_dims[1] < 16


def test_the_default_cap_on_the_bond_is_raised_once(monkeypatch):
    state = states.random_mps(6, bond=9, seed=2)
    data = qst.simulate(state, "local_sic", 40_000)
    chosen = qst.reconstruct(data, solver=qst.MLE(bond_cap=5), intervals=False)
    assert not chosen.remedies and np.isnan(chosen.purity)
    monkeypatch.setattr(qst.MLE, "bond_cap", 5)
    result = qst.reconstruct(data, solver=qst.MLE(bond_cap=5), intervals=False)
    assert [(tried["remedy"], tried["kept"]) for tried in result.remedies] == [
        ("a larger bond", True)
    ]
    assert result.state.inner(state) > 0.98


@pytest.mark.parametrize("intervals", [True, False])
def test_a_long_ghz_state_has_no_fidelity_but_keeps_what_the_shots_show(intervals):
    data = qst.simulate(states.add_noise(states.ghz(24), 0.005), "local_sic", 30_000)
    named = {"parity": "X" * 24, "far": "Z0 Z23"}
    result = qst.reconstruct(data, target="ghz", observables=named, intervals=intervals, splits=3)
    table, content = result.table(), result.to_dict()
    assert table["value"][["fidelity", "purity", "parity"]].isna().all()
    assert holds(result.target.fidelity_interval, 0.91)
    assert table["value"]["far"] == pytest.approx(0.99, abs=0.05)
    assert content["purity"] is content["entropy_by_cut"]["value"][-1] is None
    assert content["fitted_purity"] == result.state.purity()
    assert "fidelity  no value (95%: " in str(result)
    assert "do not confirm" in result.plot("bloch_vectors").get_suptitle()


def test_the_measured_chain_gets_an_interval_and_no_value(public_data):
    result = qst.reconstruct(public_data / "ion_chain/cluster11.csv", target="cluster")
    assert np.isnan(result.target.fidelity) and holds(result.target.fidelity_interval, 0.87)
    assert result.started_from_target and "started from the target" in str(result)


@pytest.mark.parametrize("share", [0.02, 0.03, 0.05])
def test_noise_that_a_targets_digits_hide(share):
    meant, state = white(states.ghz(3), share), white(states.ghz(3), 0.23)
    data = qst.simulate(state, "pauli", 54_000)
    found = qst.reconstruct(data, target=dense.matrix(meant).round(2)).target
    truth = qst.analysis.fidelity(state, meant)
    assert holds(found.fidelity_interval, truth)
    assert found.fidelity == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_mixed_state_against_itself_may_have_fidelity_one(seed):
    state = states.add_noise(states.ghz(3), 0.05)
    found = qst.reconstruct(qst.simulate(state, "pauli", 3000, seed=seed), target=state).target
    assert found.fidelity_interval[1] > 0.995 and found.fidelity_interval[0] > 0.8


@pytest.mark.parametrize("bases", [["Z" * 6], ["Z" * 6, "XYXYXZ", "YXZXZX"]])
def test_functions_and_negativities_of_an_open_phase_have_no_value(bases):
    result = qst.reconstruct(qst.simulate(states.ghz(6), povms.from_bases(bases), 20_000))
    both = result.estimate(lambda s: [s.expectation("XXXXXX"), s.expectation("ZIIIIZ")])
    assert np.isnan(both.value[0]) and both.value[1] == pytest.approx(1, abs=0.01)
    assert both.interval[0][0] <= -1 and both.interval[1][0] >= 1 and both.undetermined
    negativity = result.estimate("negativity(0;1-5)")
    assert np.isnan(negativity.value) and negativity.interval == (0, 0.5)


def test_real_bases_cannot_tell_a_state_from_its_conjugate():
    state = states.random_mps(5, seed=4)
    bases = povms.from_bases(list(map("".join, itertools.product("XZ", repeat=5))))
    result = qst.reconstruct(qst.simulate(state, bases, 64_000), splits=3)
    site = int(abs(qst.analysis.bloch_vectors(state)[:, 1]).argmax())
    mean = qst.analysis.expectation(state, f"Y{site}")
    found = result.estimate(f"Y{site}")
    assert holds(found.interval, mean) and holds(found.interval, -mean)


def drifting(target, change, seed):
    """The counts of a state that changes from the first setting to the last, and its mean."""
    povm = povms.pauli(target.n)
    times = np.linspace(0, 1, povm.settings)
    each = [change(target, time) for time in times]
    parts = [
        qst.simulate(state, povm, 5000 * (times == time), seed=100 * seed + k)
        for k, (state, time) in enumerate(zip(each, times, strict=True))
    ]
    return sum(parts), qst.MPO.from_dense(np.mean(list(map(dense.matrix, each)), 0))


def turned(state, time):
    turn = np.diag([1, np.exp(0.8j * (time - 0.5))])
    return states.add_noise(apply_kraus(state, np.tile(turn, (state.n, 1, 1, 1))), 0.02)


@pytest.mark.parametrize(
    ("target", "change"),
    [
        (states.random_mps(3, seed=1), lambda state, time: states.add_noise(state, 0.2 * time)),
        (states.w(3), lambda state, time: states.add_noise(state, 0.2 * time)),
        (states.ghz(3), turned),  # which no marginal shows
    ],
)
def test_a_drift_widens_the_intervals_around_the_mean_state(target, change):
    data, mean = drifting(target, change, 1)
    result = qst.reconstruct(data, target=target)
    assert holds(result.target.fidelity_interval, mean.inner(target))
    assert holds(result.purity_intervals[-1], mean.purity())
    if change is turned:
        assert not abs(result.target.fidelity - mean.inner(target)) > 0.05
    else:
        assert result.target.fidelity == pytest.approx(mean.inner(target), abs=0.05)


def test_values_that_are_no_raw_counts_have_open_intervals():
    rho = dense.matrix(white(states.random_mps(2), 0.1))
    strings = list(map("".join, itertools.product("IXYZ", repeat=2)))[1:]
    means = {s: np.vdot(dense.kron([dense.PAULI[c] for c in s]), rho).real for s in strings}
    result = qst.reconstruct(qst.read_measurements(means, shots=10_000))
    assert result.purity == pytest.approx(np.vdot(rho, rho).real, abs=0.02)
    assert result.purity_intervals[-1] == (0.25, 1)


def test_values_of_the_same_shots_get_the_error_of_those_shots():
    """All that a product state's fidelity rests on is 1,000 shots of ZZZ."""
    state = white(states.product(3), 0.2)
    data = qst.simulate(state, povms.pauli(3), 27_000)
    means = {}
    for string in list(itertools.product(range(4), repeat=3))[:-1]:
        letters = np.array(string)
        (setting,) = np.flatnonzero((data.povm.choices == letters.clip(max=2)).all(1))
        rows = data.setting == setting
        signs = 1 - 2.0 * (data.outcomes[rows][:, letters < 3].sum(1) % 2)
        means["".join("XYZI"[k] for k in string)] = data.counts[rows] @ signs / 1000
    low, high = qst.reconstruct(
        qst.read_measurements(means, shots=1000), target=states.product(3)
    ).target.fidelity_interval
    binomial = 2 * 1.96 * (0.825 * 0.175 / 1000) ** 0.5
    assert 0.9 * binomial < high - low < 3 * binomial


def test_a_few_shots_give_no_value():
    result = qst.reconstruct(qst.simulate(states.w(3), "pauli", 40), target="w")
    assert np.isnan(result.target.fidelity) and np.isnan(result.purity)


@pytest.mark.parametrize(
    "text", ["Z3 Z4 - Z3*Z4", "Z3 Z4 - Z4 Z3 + X0", "IIIZZ - 0.5*Z3*Z4", "sum(ZZ) - Z0*Z1"]
)
def test_an_expression_that_cancels_is_refused(text):
    with pytest.raises(qst.InputError, match=r"connected\(Z\d, Z\d\)"):
        qst.analysis.expectation(states.w(5), text)


def test_a_term_may_leave_a_sum_or_be_zero():
    found = qst.analysis.expectation(states.ghz(4), "sum(ZZ) - Z0 Z1 + 0*X2 + Z0*Z3")
    assert found == pytest.approx(3)


def test_connected_correlators():
    rho = dense.random_density(16, 2, seed=5)
    result = qst.reconstruct(qst.simulate(qst.MPO.from_dense(rho), "pauli", 81_000), splits=3)

    def mean(string):
        return np.vdot(dense.kron([dense.PAULI[letter] for letter in string]), rho).real

    for text, strings in [
        ("connected(Z0, Y3)", ("ZIIY", "ZIII", "IIIY")),
        ("connected(X0 Y1, Z2 Z3)", ("XYZZ", "XYII", "IIZZ")),
    ]:
        both, a, b = map(mean, strings)
        found = result.estimate(text)
        assert found.value == pytest.approx(both - a * b, abs=0.05)
        assert abs(found.direct - (both - a * b)) < 4 * found.direct_standard_error < 0.15
        assert 0.01 < found.interval[1] - found.interval[0] < 0.2
    with pytest.raises(qst.InputError, match="must not share a site"):
        result.estimate("connected(Z0, Z0 Z1)")


def test_a_calibration_keeps_its_noise_in_an_npz(tmp_path):
    confusion = estimate_confusion([[0], [0], [1], [1]], [[0], [1], [0], [1]], [95, 5, 9, 91])
    data = qst.simulate(
        white(states.product(1), 0.4), fold_readout(povms.pauli(1), confusion), 30_000
    )
    qst.write_measurements(tmp_path / "counts.npz", data)
    first, second = (
        qst.reconstruct(given, observables="Z0", intervals=False).observables["Z0"]
        for given in (data, tmp_path / "counts.npz")
    )
    assert first.direct_standard_error == pytest.approx(second.direct_standard_error)
    assert second.direct_standard_error > 0.02  # shot noise alone gives 0.01
