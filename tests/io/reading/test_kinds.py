"""Unmeasured sites, probabilities, expectation values, projectors, and merged counts."""

import itertools

import numpy as np
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.io.support import saved, tally
from torchqst.measurement.coarse import PauliParities, Projectors
from torchqst.measurement.readout import fold_readout
from torchqst.tensor import trains

SIGMA = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
KETS = {"H": [1, 0], "V": [0, 1], "D": [1, 1], "R": [1, 1j]}
STATE = qst.states.add_noise(qst.states.random_mps(2, seed=3), 0.1, "depolarizing")
RHO = dense.matrix(STATE)
CONFUSION = np.array([[0.95, 0.05], [0.1, 0.9]])
CPU = torch.device("cpu")


def expectation(string):
    return np.trace(RHO @ dense.kron([np.array(SIGMA[letter]) for letter in string])).real


def rate(letters):
    ket = dense.kron([np.array(KETS[letter]) / np.linalg.norm(KETS[letter]) for letter in letters])
    return (ket.conj() @ RHO @ ket).real


def strings(letters):
    return ["".join(word) for word in itertools.product(letters, repeat=2)]


def error(data, **options):
    result = qst.reconstruct(data, intervals=False, progress=False, **options)
    return np.linalg.norm(dense.matrix(result.state) - RHO)


@pytest.mark.parametrize("solver", ["mle", "pgd"])
def test_expectation_values_give_the_state(solver):
    rng, shots = np.random.default_rng(0), 40_000
    means = {
        s: 2 * rng.binomial(shots, (1 + expectation(s)) / 2) / shots - 1
        for s in strings("IXYZ")[1:]
    }
    data = qst.read_measurements(means | {"II": 1.0}, shots=shots)
    assert not data.notices and error(data, solver=solver) < 0.025


def test_what_is_said_of_expectation_values(tmp_path):
    exact = qst.read_measurements({s: expectation(s) for s in strings("IXYZ")[1:-1]}, shots=100)
    said = {notice.code: notice.message for notice in exact.notices}
    assert "exact, fitted or mitigated" in said["not_raw_counts"]
    assert "lack Z0 Z1." in said["incomplete_settings"]
    errors = saved(tmp_path, "observable,mean,std error\nX0 Z1,0.6,0.04\nZ0,-1,0\n")
    assert qst.read_measurements(errors).counts.tolist() == [320, 80, 400]
    with pytest.raises(qst.InputError, match="not between -1 and 1"):
        qst.read_measurements({"XZ": 1.04, "ZZ": 0.2}, shots=100)


def test_projectors_with_unequal_exposures_give_the_state(tmp_path):
    rng, text = np.random.default_rng(0), "projector,coincidences,duration (s)\n"
    for letters in strings("HVDR"):
        seconds = rng.integers(1, 5)
        text += f"{letters},{rng.poisson(1e5 * seconds * rate(letters))},{seconds}\n"
    path = saved(tmp_path, text)
    with pytest.raises(qst.InputError, match=r"data\.missing=unmeasured.*data\.missing=zero"):
        qst.read_measurements(path)
    data = qst.read_measurements(path, missing="unmeasured")
    assert not data.notices and error(data) < 0.025
    with pytest.raises(qst.InputError, match="solver=mle"):
        error(data, solver="pgd")
    fewer = qst.read_measurements(saved(tmp_path, text.rsplit("\n", 2)[0]), missing="unmeasured")
    assert [notice.code for notice in fewer.notices] == ["incomplete_settings"]


def coarse_measurements():
    words, letters = strings("XYZI")[:-1], strings("DRHV")
    times = np.arange(1.0, 17)
    rates = times * [rate(word) for word in letters]
    states = np.array([[{"D": 0, "R": 2, "H": 4, "V": 5}[k] for k in word] for word in letters])
    parities = PauliParities(np.array([["XYZI".index(k) for k in word] for word in words]))
    means = np.array([expectation(word) for word in words])
    return [
        (parities, np.stack([1 + means, 1 - means], 1) / 2),
        (Projectors(states, times), rates[None] / rates.sum()),
    ]


@pytest.mark.parametrize(
    ("povm", "expected"), coarse_measurements(), ids=["parities", "projectors"]
)
def test_coarse_measurements_against_dense_matrices(tmp_path, povm, expected):
    setting, outcome = np.indices(expected.shape).reshape(2, -1)
    rows, cores = povm.rows(setting, outcome[:, None], CPU), trains.stack(STATE.to_train())
    assert np.allclose(rows.values(cores), expected.ravel())
    generator = torch.Generator().manual_seed(0)
    weights = torch.rand(len(setting), dtype=torch.float64, generator=generator)
    step = 1e-6 * torch.randn(cores.shape, dtype=torch.float64, generator=generator)
    change = weights @ (rows.log_values(cores + step) - rows.log_values(cores - step)) / 2
    assert float((rows.log_likelihood(cores, weights)[1] * step).sum()) == pytest.approx(
        float(change)
    )
    data = qst.simulate(STATE, povm, 300_000)
    frequencies = data.counts / data.setting_shots[data.setting]
    assert abs(frequencies - expected[data.setting, data.outcomes[:, 0]]).max() < 0.02
    one_site = [dense.partial_trace(RHO, [site]) for site in range(2)]
    assert np.allclose(
        povm.marginals(data.setting, data.outcomes, data.counts), one_site, atol=0.03
    )
    qst.write_measurements(tmp_path / "a.npz", data)
    again = qst.read_measurements(tmp_path / "a.npz")
    assert np.array_equal((again + data).counts, 2 * data.counts)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".npz"])
def test_unmeasured_sites_with_readout_error(tmp_path, suffix):
    povm = fold_readout(qst.povms.from_bases(strings("XYZI")[:-1]), CONFUSION)
    data, path = qst.simulate(STATE, povm, 300_000), tmp_path / f"a{suffix}"
    assert {outcome for basis, outcome in tally(data) if basis == "IX"} == {"00", "01"}
    ideal = qst.povms.from_bases(povm.choices)
    raw = qst.Counts(ideal, data.outcomes, data.counts, setting=data.setting)
    qst.write_measurements(path, data if suffix == ".npz" else raw)
    read = qst.read_measurements(path, readout=None if suffix == ".npz" else CONFUSION)
    assert tally(read) == tally(data) and np.allclose(read.povm.effects, povm.effects)
    if suffix == ".csv":
        assert error(read) < 0.025


@pytest.mark.parametrize(
    "content",
    [
        "qubits,basis,outcome,count\n12-13,XZ,01,3\n15-13,YZ,10,4\n",
        'qubits,basis,outcome,count\n"(12, 13)",XZ,1,3\n"(13, 15)",ZY,1,4\n',
        "qubit_1,qubit_2,basis,outcome,count\n0,1,XZ,+-,3\n1,2,ZY,+-,4\n",
        "basis,outcome,count\nX0 Z1,01,3\nZ1 Y2,01,4\n",
        "basis,outcome,count\nXZI,011,3\nIZY,101,4\n",
        '{"0-1": {"XZ": {"01": 3}}, "1-2": {"ZY": {"01": 4}}}',
    ],
)
def test_ways_to_name_the_measured_sites(tmp_path, content):
    assert tally(qst.read_measurements(saved(tmp_path, content))) == {
        ("XZI", "010"): 3,
        ("IZY", "001"): 4,
    }


def test_probabilities(tmp_path):
    for rows in (
        "p\nXZ,01,0.333\nXZ,11,0.667",
        "population (%)\nXZ,01,33.3\nXZ,11,66.7",
        "freq\nXZ,01,33.3%\nXZ,11,66.7%",
    ):
        data = qst.read_measurements(saved(tmp_path, "basis,outcome," + rows), shots=30)
        assert data.counts.tolist() == [10, 20] and not data.notices
    for given, message in (
        ({"01": 0.5, "11": 0.3}, "add up to 0.8"),
        ({"01": 0.7, "11": 0.32, "00": -0.02}, "quasi-probabilities"),
        ({"01": 7, "11": 3}, "holds counts already"),
    ):
        with pytest.raises(qst.InputError, match=message):
            qst.read_measurements({"XZ": given}, shots=30)
    wrong = qst.read_measurements({"XZ": {"01": 0.123, "11": 0.877}}, shots=100)
    assert [notice.code for notice in wrong.notices] == ["not_raw_counts"]


def test_merged_counts_keep_each_parts_own_effects():
    plain = qst.simulate(STATE, qst.povms.from_bases(strings("XY")), 100_000)
    faulty = qst.simulate(STATE, fold_readout(qst.povms.pauli(2), CONFUSION), 100_000)
    random = qst.simulate(STATE, qst.povms.local_haar(2, settings=3), 100_000)
    merged = sum([plain, faulty, random])
    assert merged.shots == 300_000 and merged.povm.settings == 4 + 9 + 3
    assert error(merged) < 0.025
    assert qst.io.as_counts([plain, faulty]).shots == 200_000
    with pytest.raises(qst.InputError, match="cannot be merged"):
        plain.merge(qst.simulate(STATE, qst.povms.local_sic(2), 10))


def test_the_reading_survives_selection_and_merging(tmp_path):
    path = saved(tmp_path, "0,1,2\n3,3,1\n", "a.txt")
    data = qst.read_measurements(path, povm="local_sic", sites=[2, 0])
    merged = data.with_counts(2 * data.counts) + data
    assert merged.reading == data.reading and "its sites 2, 0" in data.reading
    assert [notice.code for notice in merged.notices] == ["ambiguous_header"]
