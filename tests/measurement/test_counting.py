import itertools

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from torchqst import povms
from torchqst.errors import InputError
from torchqst.measurement import counted, select_sites
from torchqst.measurement.counting.imputing import imputed
from torchqst.measurement.counts import hash_data
from torchqst.measurement.readout import estimate_confusion, fold_readout, recalibrated
from torchqst.tensor import trains

CPU = torch.device("cpu")
RHO = dense.random_density(8, 2, 5)
STATE = qst.MPO.from_dense(RHO)
CORES = trains.stack(STATE.to_train())
PREPARED = np.repeat([[0] * 3, [1] * 3], 500, axis=0)
CALIBRATION = estimate_confusion(
    PREPARED, PREPARED ^ (np.random.default_rng(0).random(PREPARED.shape) < 0.03)
)
POVMS = {
    "pauli": povms.pauli(3),
    "unmeasured sites": povms.from_bases(["XIZ", "YYI", "ZXY"]),
    "unitaries": povms.local_haar(3, settings=9),
    "sic": povms.local_sic(3),
    "readout": fold_readout(povms.pauli(3), CALIBRATION),
}


def every_row(povm, rho=RHO):
    """The settings, outcomes and probabilities of all rows that can occur."""
    digits = np.array(list(itertools.product(range(povm.base), repeat=povm.n)))
    effects = povm.effects[range(povm.n), povm.choices]
    chances = np.concatenate([dense.probabilities(rho, list(own)).ravel() for own in effects])
    mixed = np.eye(len(rho))
    kept = np.concatenate([dense.probabilities(mixed, list(own)).ravel() for own in effects]) > 0
    setting = np.repeat(np.arange(povm.settings), len(digits))
    return setting[kept], np.tile(digits, (povm.settings, 1))[kept], chances[kept]


def experiment(povm, *, one_by_one=False, is_counted=False, signal=1e9, seed=0):
    """Counts without shot noise, and what each row is expected to count."""
    rng = np.random.default_rng(seed)
    setting, outcomes, chances = every_row(povm)
    exposure = rng.uniform(1, 2, povm.settings)[setting]
    if one_by_one:
        exposure = rng.uniform(1, 2, len(setting))
    background = signal * rng.uniform(0, 0.05, len(setting))
    background = background.round() if is_counted else background
    expected = signal * exposure * chances + background
    rows = povm, setting, outcomes, expected.round()
    return counted(*rows, exposure=exposure, background=background), setting, expected


def values(data):
    return data.povm.rows(data.setting, data.outcomes, CPU).values(CORES).numpy()


@pytest.mark.parametrize("is_counted", [False, True])
@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("povm", POVMS.values(), ids=POVMS)
def test_probabilities_are_those_of_the_poisson_model(tmp_path, povm, one_by_one, is_counted):
    data, _, _ = experiment(povm, one_by_one=one_by_one, is_counted=is_counted)
    assert np.allclose(values(data), data.counts / data.setting_shots[data.setting], atol=1e-8)
    assert ("own shot noise" in data.reading) == is_counted
    qst.write_measurements(tmp_path / "a.npz", data)
    again = qst.read_measurements(tmp_path / "a.npz")
    assert np.array_equal(values(again), values(data)) and hash_data(again) == hash_data(data)
    first, second = (recalibrated(d.povm, 3, np.random.default_rng(0))[0] for d in (data, again))
    again.povm, data.povm = first, second
    assert np.array_equal(values(again), values(data))


@pytest.mark.parametrize("one_by_one", [False, True])
def test_marginals_and_samples(one_by_one):
    data, _, _ = experiment(POVMS["pauli"], one_by_one=one_by_one)
    found = data.povm.marginals(data.setting, data.outcomes, data.counts)
    assert np.allclose(found, [dense.partial_trace(RHO, [site]) for site in range(3)], atol=1e-5)
    drawn = qst.simulate(STATE, data.povm, 270_000)
    expected = values(drawn) * drawn.setting_shots[drawn.setting]
    assert len(drawn) == 216 and ((drawn.counts - expected) ** 2 / expected).sum() < 330


def test_complete_settings_with_one_exposure_each_stay_ordinary_counts():
    povm = POVMS["unmeasured sites"]
    setting, outcomes, chances = every_row(povm)
    counts = (1000 * chances).round()
    plain = qst.Counts(povm, outcomes, counts, setting=setting)
    # The first projector is counted in two halves.
    rows = np.append(np.arange(len(setting)), 0)
    counts, exposure = np.append(counts, 0), np.append(1.0 + setting, 0.5)
    exposure[0] = 0.5
    more = {"exposure": exposure, "background": 0 * exposure}
    data = counted(povm, setting[rows], outcomes[rows], counts, **more)
    assert data.povm is povm and hash_data(data) == hash_data(plain)
    assert counted(povm, setting[rows], outcomes[rows], counts).povm is povm


def test_only_listed_projectors_of_any_unitaries():
    povm = povms.local_haar(3, settings=64)
    setting, outcomes, chances = (column[::8] for column in every_row(povm))
    counts = (1e9 * chances).round()
    data = counted(povm, setting, outcomes, counts, only_listed=True)
    assert np.allclose(values(data), data.counts / data.shots) and not data.notices
    fewer = counted(povm, setting[1:], outcomes[1:], counts[1:], only_listed=True)
    assert [notice.code for notice in fewer.notices] == ["incomplete_settings"]


def test_settings_may_differ_in_brightness():
    povm = POVMS["pauli"]
    setting, outcomes, chances = every_row(povm)
    expected = 1e8 * (1 + setting) * chances + 5e6
    data = counted(povm, setting, outcomes, expected.round(), background=np.full(216, 5e6))
    assert np.allclose(values(data), data.counts / data.setting_shots[data.setting])


def test_a_row_that_is_left_out_has_its_settings_background():
    rows = povms.from_bases(["ZZ"]), [0, 0, 0], [[0, 0], [0, 1], [1, 1]], [900, 2, 800]
    assert counted(*rows, background=[1.5] * 3).povm.background.tolist() == [[1.5] * 4]
    with pytest.raises(InputError, match="List the outcomes with 0 counts"):
        counted(*rows, background=[400.5, 0.5, 1.5])
    with pytest.raises(InputError, match=r"data\.missing=unmeasured"):
        counted(*rows, exposure=[1, 2, 1])
    assert counted(*rows, exposure=[1, 2, 1], only_listed=True).povm.base == 3


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"background": [1, -1]}, "row 1: the background must be at least 0"),
        ({"background": [1, np.nan]}, "row 1: the background"),
        ({"exposure": [0, 1]}, "row 0: the exposure must be above 0"),
        ({"exposure": [1]}, "must be 2 numbers"),
        ({"background": [60.5, 60.5]}, "outcome 1 of setting 0 has 3 counts"),
        ({"background": [900.5, 4]}, "all rows have 903 counts"),
    ],
)
def test_what_cannot_be_is_refused(more, message):
    with pytest.raises(InputError, match=message):
        counted(povms.from_bases(["Z"]), [0, 0], [[0], [1]], [900, 3], **more)


def test_limits():
    povm, outcomes = povms.pauli(40, settings=2), np.zeros((2, 40), int)
    with pytest.raises(InputError, match="up to 4,194,304 outcomes"):
        counted(povm, [0, 1], outcomes, [5, 5], background=[0.5, 0.5])
    with pytest.raises(InputError, match="limited to 4,096 on 12"):
        counted(povm, [0, 1], outcomes, [5, 5], only_listed=True)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_counted_background_does_not_bias_the_gradient(one_by_one):
    """At the true state, the mean slope towards white noise is 0, with one count a dark row."""
    ket = np.kron([1, 0], [1, 1j]) + np.kron([0, 1], [1j, 1])
    rho = 0.98 * np.outer(ket, ket.conj()) / 4 + 0.02 * np.eye(4) / 4
    povm, rng, slopes = povms.pauli(2), np.random.default_rng(0), []
    setting, outcomes, chances = every_row(povm, rho)
    exposure = rng.uniform(1, 1.2, 36) if one_by_one else np.ones(36)
    states = [qst.MPO.from_dense((1 - e) * rho + e * np.eye(4) / 4) for e in (0, 1e-6)]
    for _ in range(150):
        counts = rng.poisson(50 * exposure * chances + 1)
        data = counted(
            povm, setting, outcomes, counts, exposure=exposure, background=rng.poisson(1, 36)
        )
        rows = data.povm.rows(data.setting, data.outcomes, CPU)
        at, near = (
            data.counts @ rows.log_values(trains.stack(s.to_train())).numpy() for s in states
        )
        slopes.append(near - at)
    assert abs(np.mean(slopes)) < 4 * np.std(slopes) / 150**0.5


@pytest.mark.parametrize("is_counted", [False, True])
def test_imputed_counts_are_those_of_the_state(is_counted):
    data, _, _ = experiment(POVMS["pauli"], is_counted=is_counted, signal=1e7)
    seen = imputed(data, STATE, np.random.default_rng(0))
    frequencies = seen.counts / seen.setting_shots[seen.setting]
    assert np.allclose(frequencies, every_row(POVMS["pauli"])[2], atol=1e-3)


def test_sites_can_be_chosen_behind_a_background():
    data, _, _ = experiment(POVMS["pauli"])
    data.letters = {"Y": "-Y"}
    chosen = select_sites(data, [2, 0])
    cores = trains.stack(qst.MPO.from_dense(dense.partial_trace(RHO, [2, 0])).to_train())
    found = chosen.povm.rows(chosen.setting, chosen.outcomes, CPU).values(cores)
    assert np.allclose(found, chosen.counts / chosen.setting_shots[chosen.setting])
    assert chosen.povm.settings == 9 and chosen.letters == data.letters
    with pytest.raises(InputError, match="sites cannot be chosen"):
        select_sites(experiment(POVMS["pauli"], one_by_one=True)[0], [0])


def test_another_background_is_other_data():
    data, setting, expected = experiment(POVMS["pauli"])
    outcomes = every_row(POVMS["pauli"])[1]
    other = counted(POVMS["pauli"], setting, outcomes, expected.round(), background=0.1 * expected)
    plain = counted(POVMS["pauli"], setting, outcomes, expected.round())
    assert len({hash_data(data), hash_data(other), hash_data(plain)}) == 3
    assert sum(data.split(0.5, np.random.default_rng(0))).povm is data.povm
    for second in (other, plain):
        with pytest.raises(InputError, match="Read their files in one call"):
            data + second
