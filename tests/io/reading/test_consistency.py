"""The checks of the counts themselves: quiet on sound data, and loud on the usual mistakes."""

import numpy as np
import pandas as pd
import pytest

import torchqst as qst
from tests.io.support import tally
from torchqst.analysis.checks.consistency import check_counts
from torchqst.measurement.readout import fold_readout


def codes(data):
    return [notice.code for notice in check_counts(qst.io.as_counts(data))]


def rows(data, **labels):
    return [{"basis": b, "outcome": o, "count": c, **labels} for (b, o), c in tally(data).items()]


def sound_data(seed):
    """Two runs of one state: pure or noisy, on few or many sites, with few or many shots."""
    rng = np.random.default_rng(seed)
    n, shots = int(rng.choice([1, 2, 3, 5, 12])), int(rng.choice([30, 300, 3000, 30_000]))
    make = [qst.states.random_mps, qst.states.ghz, qst.states.w, qst.states.product][seed % 4]
    state = make(max(n, 2)) if seed % 4 else make(n, seed=seed)
    if rng.random() < 0.5:
        state = qst.states.add_noise(state, rng.choice([0.002, 0.05]), "depolarizing")
    povm = qst.povms.pauli(state.n, bases=["auto", "periodic"][rng.integers(2)], settings=200)
    return [qst.simulate(state, povm, shots, seed=2 * seed + run) for run in range(2)]


def false_alarms(seeds):
    runs = map(sound_data, seeds)
    return sum(bool(codes(rows(a, run=0) + rows(b, run=1))) for a, b in runs)


def test_sound_counts_pass():
    assert false_alarms(range(100)) <= 2


def test_other_measurements_pass():
    state = qst.states.random_mps(3, seed=1)
    faulty = fold_readout(qst.povms.pauli(3), np.array([[0.9, 0.1], [0.2, 0.8]]))
    for povm in (qst.povms.local_sic(3), qst.povms.local_haar(3, settings=40), faulty):
        for pure in (state, qst.states.product(3)):
            assert not codes(qst.simulate(pure, povm, 100_000))


@pytest.mark.parametrize(
    ("state", "settings"),
    [(qst.states.random_mps(8, seed=2), 10**4), (qst.states.cluster(9), 200)],
    ids=["one shot a setting", "no one-site marginals"],
)
def test_reversed_keys_are_found_and_mended(state, settings):
    data = qst.simulate(state, qst.povms.pauli(state.n, bases="random", settings=settings), 8000)
    flipped = qst.Counts(data.povm, data.outcomes[:, ::-1], data.counts, setting=data.setting)
    (notice,) = check_counts(flipped)
    assert notice.code == "inconsistent_settings" and "Reversed keys mend it" in notice.message
    assert not codes(qst.read_measurements(flipped, reverse="outcomes"))


def test_one_wrong_label_among_many_is_named():
    data = qst.simulate(qst.states.random_mps(5, seed=1), qst.povms.pauli(5), 243 * 200)
    table = [row for row in rows(data) if row["basis"] != "XYZXY"]
    table += [row | {"basis": "XYZXY"} for row in table if row["basis"] == "ZXYYZ"]
    (notice,) = check_counts(qst.io.as_counts(table))
    assert "Furthest off is XYZXY" in notice.message and "does not mend" in notice.message


def test_experiments_that_differ_in_a_long_parity_only():
    data = qst.simulate(qst.states.ghz(24), qst.povms.from_bases(["X" * 24, "Z" * 24]), 400)
    flip = data.outcomes ^ ((np.arange(24) == 0) & (data.setting == 0)[:, None])
    other = qst.Counts(data.povm, flip, data.counts, setting=data.setting)
    assert codes(rows(data, phase="plus") + rows(other, phase="minus")) == ["pooled_rows"]


def test_experiments_that_share_no_setting():
    shadows = [
        qst.simulate(qst.states.random_mps(14, seed=k), qst.povms.pauli(14, seed=k), 1000)
        for k in range(2)
    ]
    assert "pooled_rows" in codes(rows(shadows[0], t=0.5) + rows(shadows[1], t=1.5))


def test_columns_that_follow_from_the_rows_name_no_experiment():
    data = qst.simulate(qst.states.random_mps(3, seed=5), qst.povms.pauli(3), 3000)
    frame = pd.DataFrame(rows(data))
    frame["parity"] = frame.outcome.str.count("1") % 2
    frame["poisson"] = np.sqrt(frame["count"]).round()
    frame["circuit"] = frame.groupby("basis").ngroup()
    frame["within"] = frame.groupby("basis").cumcount()
    shots = frame.loc[frame.index.repeat(frame["count"]), ["basis", "outcome", "parity"]]
    shots["shot"] = shots.groupby("basis").cumcount().to_numpy()
    for table in (frame, shots):
        assert not codes(table) and tally(qst.io.as_counts(table)) == tally(data)
