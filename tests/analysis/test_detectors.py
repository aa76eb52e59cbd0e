"""Whole runs behind a background or correlated readout."""

import numpy as np
import pytest
from detector_cases.simulator import Readout, photons

import torchqst as qst
from torchqst import povms, states
from torchqst.analysis.checks.consistency import check_counts
from torchqst.analysis.direct.fidelity import direct_fidelity
from torchqst.analysis.direct.reduced_counts import ReducedCounts
from torchqst.correlations.marginals import Marginals
from torchqst.correlations.scan import Scan
from torchqst.errors import InputError, StopNotice
from torchqst.measurement import counted
from torchqst.states.arrays import as_mps

TARGET = states.random_mps(3, seed=3)
STATE = states.add_noise(TARGET, 0.04)
TRUTH = qst.analysis.fidelity(STATE, TARGET)
PAIRS = Readout([0.04, 0.0], right=0.03)


def misread(state, readout=PAIRS, shots=54_000, each=20_000, period=3, seed=0):
    calibration = readout.calibrate(period, each, np.random.default_rng(seed))
    return readout.measure(state, povms.pauli(state.n, bases="periodic"), shots, calibration, seed)


EXPERIMENTS = {
    "background": lambda: photons(STATE, 2000, 60, 0),
    "counted background": lambda: photons(STATE, 2000, 60, 0, is_counted=True),
    "one by one": lambda: photons(STATE, 2000, 60, 0, one_by_one=True),
    "readout": lambda: misread(STATE),
}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("experiment", EXPERIMENTS.values(), ids=EXPERIMENTS)
def test_the_fidelity_is_that_of_the_state(tmp_path, experiment):
    """Without the model of the detectors, it is off by 0.08 or more."""
    data = experiment()
    result = qst.reconstruct(data, target=TARGET, order="auto")
    low, high = result.target.fidelity_interval
    assert not codes(result) and not result.goodness_of_fit.failed
    assert low - 0.01 < TRUTH < high + 0.01 and high - low < 0.07
    result.save(tmp_path / "run")
    loaded = qst.load_result(tmp_path / "run")
    assert repr(loaded) == repr(result) and loaded.data.povm.name == data.povm.name
    with pytest.raises(InputError, match="Use solver=mle"):
        qst.reconstruct(data, solver="pgd")


@pytest.mark.parametrize("name", ["background", "readout"])
def test_an_order_that_was_asked_for(name):
    result = qst.reconstruct(EXPERIMENTS[name](), target=TARGET, order=[2, 0, 1], intervals=False)
    assert abs(result.target.fidelity - TRUTH) < 0.03 and not codes(result)


def test_direct_estimates_have_the_errors_that_they_state():
    calibration = PAIRS.calibrate(3, 200_000, np.random.default_rng(0))
    window, target = Marginals(STATE).window(0, 2), as_mps(TARGET)
    for draw in (
        lambda seed: photons(STATE, 300, 20, seed),
        lambda seed: PAIRS.measure(STATE, povms.pauli(3), 8100, calibration, seed),
    ):
        local, whole, misfits = [], [], []
        for data in map(draw, range(40)):
            block, found = ReducedCounts(data, [0, 1]), direct_fidelity(data, target)
            local.append((block.estimate - window)[1:] / np.sqrt(block.covariance.diagonal()[1:]))
            whole.append((found.value - TRUTH) / found.standard_error)
            misfits.append(block.misfit(window)[0])
        assert 0.85 < np.sqrt(np.mean(np.square(local))) < 1.15
        assert 0.6 < np.sqrt(np.mean(np.square(whole))) < 1.4
        assert 11 < np.mean(misfits) < 19


def test_the_calibrations_noise_and_what_it_leaves_open_widen_the_interval():
    readout = Readout([0.04, 0.0])
    widths = []
    for period, each in ((3, 30_000), (3, 200), (1, 120_000)):
        data = misread(STATE, readout, 270_000, each, period)
        widths.append(np.ptp(qst.reconstruct(data, target=TARGET).target.fidelity_interval))
    assert min(widths[1:]) > 2 * widths[0]


def test_a_background_that_is_too_large_fails_the_fit():
    data = qst.simulate(states.ghz(3), povms.pauli(3), 270_000)
    setting = np.repeat(np.arange(27), 8)
    outcomes = np.tile(np.indices((2, 2, 2)).reshape(3, -1).T, (27, 1))
    counts = np.random.default_rng(0).poisson(300, 216)
    counts[data.setting * 8 + data.outcomes @ [4, 2, 1]] += data.counts
    wrong = counted(data.povm, setting, outcomes, counts, background=np.full(216, 345.0))
    assert "poor_fit" in codes(qst.reconstruct(wrong, intervals=False))


def test_reversed_keys_still_stop():
    data = misread(STATE)
    wrong = qst.Counts(data.povm, data.outcomes[:, ::-1], data.counts, setting=data.setting)
    assert not check_counts(data) and isinstance(check_counts(wrong)[0], StopNotice)


def test_the_scan_sees_through_the_readout_of_a_long_chain():
    target = states.random_mps(14, seed=1)
    state = states.add_noise(target, 0.02)
    data = misread(state, Readout([0.02] * 13, 0.03), 20_000)
    scan = Scan(data, data.povm.analysers, 0)
    assert not scan.misfits(state) and scan.misfits(states.add_noise(target, 0.15))
