import numpy as np
import pytest
from numpy.testing import assert_allclose

from torchqst import states
from torchqst.measurement import EpochLoader, povms, simulate


def epoch(loader, number):
    loader.set_epoch(number)
    setting, outcomes, frequency, weight = map(np.concatenate, zip(*loader, strict=True))
    return [tuple(row) for row in np.column_stack([setting, outcomes]).tolist()], frequency, weight


def counts(n, shots, povm=povms.local_sic):
    return simulate(states.random_mpdo(n, kraus=1), povm(n), shots)


@pytest.mark.parametrize("zeros", ["random", "sequential"])
@pytest.mark.parametrize("n", [4, 7, 40])
def test_an_epoch_holds_every_count_once_and_distinct_zeros(n, zeros):
    data = counts(n, 100)
    loader = EpochLoader(data, 200, 32, zeros=zeros)
    assert [len(batch.weight) for batch in loader] == [32] * 6 + [8]
    rows, frequency, weight = epoch(loader, 3)
    assert len(set(rows)) == 200
    seen = {row: round(100 * f) for row, f in zip(rows, frequency, strict=True) if f}
    assert seen == {(0, *outcome.tolist()): count for _, outcome, count in data}
    assert weight.sum() == pytest.approx(4.0**n)
    assert rows == epoch(loader, 3)[0] != epoch(loader, 4)[0]


def test_sequential_zeros_go_through_all_of_them_in_turn():
    data = counts(3, 40, povms.pauli)
    loader = EpochLoader(data, len(data) + 10, 8, zeros="sequential")
    zeros = []
    for number in range((216 - len(data)) // 10):
        rows, frequency, _ = epoch(loader, number)
        zeros += sorted(row for row, f in zip(rows, frequency, strict=True) if f == 0)
    seen = {(setting, *outcome.tolist()) for setting, outcome, _ in data}
    assert zeros == [row for row in np.ndindex(27, 2, 2, 2) if row not in seen][: len(zeros)]


def test_epoch_sizes_beyond_either_end():
    data = counts(4, 150)
    assert len(epoch(EpochLoader(data, 10_000, 32), 0)[0]) == 256
    rows, frequency, _ = epoch(EpochLoader(data, 5, 32), 0)
    assert frequency.sum() == pytest.approx(1)
    assert len(rows) == len(data) + len(data) // 4


@pytest.mark.parametrize("n", [3, 4])
def test_reweighting_gives_each_outcome_a_mean_weight_of_one(n):
    data = counts(n, 12)
    loader = EpochLoader(data, 40, 40)
    total = np.zeros([1] + [4] * n)
    for number in range(1000):
        rows, _, weight = epoch(loader, number)
        total[tuple(np.array(rows).T)] += weight / 1000
    assert_allclose(total, 1, atol=0.4)
    assert (epoch(EpochLoader(data, 40, 40, reweight=False), 0)[2] == 1).all()
