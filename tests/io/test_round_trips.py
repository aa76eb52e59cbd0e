import gzip
import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import dense
from tests.io.support import saved, tally
from torchqst import states
from torchqst.cli.inputs import read_data, with_readout
from torchqst.errors import InputError
from torchqst.io import check_writable, read_measurements, write_measurements
from torchqst.measurement import Counts, LocalPOVM, povms, simulate
from torchqst.measurement.designs import named
from torchqst.measurement.readout import fold_readout
from torchqst.randomness import haar_unitaries

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
seeds, lengths = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 7, 16, 33, 70])
CONFUSION = np.array([[0.97, 0.03], [0.08, 0.92]])


def random_counts(povm, rng):
    rows = rng.integers(1, 40)
    counts = rng.integers(1, 10 ** rng.integers(1, 4), rows)
    outcomes = rng.integers(povm.base, size=(rows, povm.width))
    return Counts(povm, outcomes, counts, setting=rng.integers(povm.settings, size=rows))


def random_effects(rng, shape, outcomes, d):
    rows = haar_unitaries(rng, shape, outcomes)[..., :d]
    return rows.conj()[..., :, None] * rows[..., None, :]


@seeded
@given(seeds, lengths, st.sampled_from([".csv", ".json", ".npz", ".CSV.gz", ".json.gz", ".npz.gz"]))
def test_pauli_counts_round_trip(tmp_path_factory, seed, n, suffix):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / f"pauli{suffix}"
    data = random_counts(povms.from_bases(rng.integers(3, size=(6, n))), rng)
    write_measurements(path, data)
    assert tally(read_measurements(path)) == tally(data)


@seeded
@given(seeds, lengths, st.sampled_from([2, 4, 9, 16]), st.sampled_from([".csv", ".txt", ".json"]))
def test_bare_outcomes_round_trip(tmp_path_factory, seed, n, base, suffix):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / f"bare{suffix}"
    effects = random_effects(rng, (), base, 2)
    data = random_counts(povms.from_effects(effects, n), rng)
    if n == 1 and base > 10:
        with pytest.raises(InputError, match=r"\.npz"):
            write_measurements(path, data)
        return
    write_measurements(path, data)
    read = read_measurements(path, povm=effects)
    assert np.array_equal(read.outcomes, data.outcomes) and np.array_equal(read.counts, data.counts)


@seeded
@given(seeds, lengths, st.integers(0, 5))
def test_npz_keeps_any_local_povm_to_the_bit(tmp_path_factory, seed, n, kind):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "any.npz"
    povm = [
        lambda: povms.local_sic(n),
        lambda: povms.pauli(n, settings=5, seed=seed),
        lambda: povms.local_haar(n, 3, settings=4, seed=seed),
        lambda: fold_readout(povms.pauli(n, settings=5, seed=seed), CONFUSION),
        lambda: fold_readout(povms.local_haar(n, settings=1, seed=seed), CONFUSION),
        lambda: LocalPOVM(
            random_effects(rng, (n, 2), 5, 3), rng.integers(2, size=(3, n)), name="x"
        ),
    ][kind]()
    data = random_counts(povm, rng)
    write_measurements(path, data)
    read = read_measurements(path)
    assert (read.povm.name, read.povm.labels) == (povm.name, povm.labels)
    for name in ("effects", "choices"):
        assert np.array_equal(getattr(read.povm, name), getattr(povm, name))
    for name in ("outcomes", "counts", "setting"):
        assert np.array_equal(getattr(read, name), getattr(data, name))


@pytest.mark.parametrize(
    "make",
    [named.global_sic, named.mub, named.stabilizer, named.global_haar],
)
def test_global_measurements_go_to_npz(tmp_path, make):
    data, path = random_counts(make(2), np.random.default_rng(0)), tmp_path / "a.npz"
    write_measurements(path, data)
    for povm in (None, make):
        read = read_measurements(path, povm=povm)
        assert np.allclose(read.povm.vectors(), data.povm.vectors())
        for name in ("outcomes", "counts", "setting"):
            assert np.array_equal(getattr(read, name), getattr(data, name))
    for options, message in (
        ({"povm": named.global_haar(2, seed=1)}, "its own measurement"),
        ({"sites": [0]}, "no outcome belongs to a single site"),
        ({"readout": CONFUSION}, "local measurements"),
    ):
        with pytest.raises(InputError, match=message):
            read_measurements(path, **options)
    with pytest.raises(InputError, match=r"Use \.npz"):
        check_writable(tmp_path / "a.csv", data.povm)


def test_written_files_follow_the_specification(tmp_path):
    data = Counts(povms.from_bases(["XZY", "ZZX"]), [[0, 1, 1], [1, 0, 0]], [37, 2], setting=[0, 1])
    for name in ("a.csv.gz", "a.json", "a.npz"):
        write_measurements(tmp_path / name, data)
    text = gzip.decompress((tmp_path / "a.csv.gz").read_bytes())
    assert text == b"basis,outcome,count\nXZY,011,37\nZZX,100,2\n"
    assert json.loads((tmp_path / "a.json").read_text()) == {"XZY": {"011": 37}, "ZZX": {"100": 2}}
    assert np.load(tmp_path / "a.npz")["bases"].tolist() == ["XZY", "ZZX"]
    write_measurements(tmp_path / "a.txt", Counts(povms.local_sic(2), [[3, 0], [1, 2]], [2, 1]))
    assert (tmp_path / "a.txt").read_text() == "1 2\n3 0\n3 0\n"


def test_a_unitary_acts_before_the_z_measurement(tmp_path):
    unitaries = haar_unitaries(np.random.default_rng(0), (3, 2), 2)
    np.savez(tmp_path / "a.npz", outcomes=[[0, 1]], setting=[2], unitaries=unitaries)
    data = read_measurements(tmp_path / "a.npz")
    u = unitaries[2, 1]
    effect = data.povm.effects[1, data.povm.choices[2, 1], 1]
    assert np.allclose(effect, u.conj().T @ np.diag([0, 1]) @ u)
    write_measurements(tmp_path / "b.npz", data)
    overlaps = np.load(tmp_path / "b.npz")["unitaries"] @ unitaries.conj().swapaxes(2, 3)
    assert np.allclose(abs(overlaps), np.eye(2))


@pytest.mark.parametrize(
    ("name", "povm", "message"),
    [
        ("a.csv", povms.local_haar(2, settings=3), r"Use \.npz"),
        ("a.json.gz", povms.local_haar(2, settings=1), r"Use \.npz"),
        ("a.txt", povms.pauli(2), "cannot hold bases"),
        ("a.xlsx", povms.pauli(2), "suffix"),
        ("a.gz", povms.pauli(2), "suffix"),
    ],
)
def test_a_format_refuses_what_it_cannot_hold(tmp_path, name, povm, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, povm)
    with pytest.raises(InputError, match=message):
        write_measurements(tmp_path / name, random_counts(povm, np.random.default_rng(0)))
    assert not list(tmp_path.iterdir())


def test_the_measurement_is_asked_for_and_never_overridden(tmp_path):
    bare, pauli = saved(tmp_path, "0 1\n1 1\n", "a.txt"), saved(tmp_path, "basis,outcome\nXY,01\n")
    with pytest.raises(InputError, match="povm=local_sic"):
        read_measurements(bare)
    with pytest.raises(InputError, match="basis column"):
        read_measurements(bare, povm="pauli")
    with pytest.raises(InputError, match="one of local_sic"):
        read_measurements(bare, povm="sic")
    with pytest.raises(InputError, match="povm is for 3"):
        read_measurements(bare, povm=povms.local_sic(3))
    np.save(tmp_path / "effects.npy", dense.SIC.conj())
    for povm in (dense.SIC.conj(), tmp_path / "effects.npy"):
        assert np.allclose(read_measurements(bare, povm=povm).povm.effects, dense.SIC.conj())
    for povm in ("pauli", povms.pauli, povms.pauli(2)):
        assert tally(read_measurements(pauli, povm=povm)) == {("XY", "01"): 1}
    faulty = fold_readout(povms.pauli(2), CONFUSION)
    assert np.array_equal(read_measurements(pauli, povm=faulty).povm.effects, faulty.effects)
    write_measurements(tmp_path / "sic.npz", read_measurements(bare, povm="local_sic"))
    assert read_measurements(tmp_path / "sic.npz", povm="local_sic").shots == 2
    for path, povm in ((pauli, "local_sic"), (tmp_path / "sic.npz", dense.SIC.conj())):
        with pytest.raises(InputError, match="its own measurement"):
            read_measurements(path, povm=povm)


def test_sites_reorder_and_trace_out(tmp_path):
    data = simulate(states.random_mps(4), povms.pauli(4), 2000)
    write_measurements(tmp_path / "a.csv", data)
    expected = Counter()
    for (basis, outcome), count in tally(data).items():
        expected[tuple("".join(text[j] for j in (3, 0, 1)) for text in (basis, outcome))] += count
    confusion = np.array([[[1 - p, p], [2 * p, 1 - 2 * p]] for p in (0.01, 0.02, 0.03, 0.04)])
    read = read_measurements(tmp_path / "a.csv", sites=[3, 0, 1], readout=confusion)
    assert tally(read) == expected and read.povm.settings == 27
    assert np.allclose(read.povm.effects[:, 2, 1, 0, 0], [0.04, 0.01, 0.02])
    for sites in ([0, 0], [4], [], [-1], "012", 2):
        with pytest.raises(InputError, match="sites"):
            read_measurements(tmp_path / "a.csv", sites=sites)


def test_qiskit_keys_in_files(tmp_path):
    expected = {("XZY", "110"): 5, ("XZY", "000"): 2}
    for content in (
        '{"XZY": {"011": 5, "000": 2}}',
        '{"XZY": {"0 11": 5, "0 00": 2}}',
        '{"XZY": {"0x3": 5, "0x0": 2}}',
        "basis,outcome,count\nXZY,11,5\nXZY,0,2\n",
        "basis,outcome,count\nXZY,0x3,5\nXZY,0x0,2\n",
    ):
        assert tally(read_measurements(saved(tmp_path, content, "a"), format="qiskit")) == expected
    wide = saved(tmp_path, '{"XZY": {"0110 1": 4, "0110 0": 1, "0x1": 2}}', "a.json")
    assert tally(read_measurements(wide, format="qiskit", clbits=[3, 2, 4])) == expected
    with pytest.raises(InputError, match="clbits"):
        read_measurements(wide, format="qiskit")
    for content in ('{"XZY": {"0x3": 5}}', '{"XZY": {"0 1 1": 5}}'):
        with pytest.raises(InputError, match="format=qiskit"):
            read_measurements(saved(tmp_path, content, "a.json"))


def test_the_order_of_a_calibration_beside_qiskit_data_is_asked_for(tmp_path):
    data = saved(tmp_path, '{"ZZ": {"01": 5}}', "a.json")
    readout = saved(tmp_path, '{"00": {"00": 9, "01": 1}, "11": {"11": 9}}', "b.json")
    with pytest.raises(InputError, match=r"readout\.format=qiskit"):
        read_measurements(data, format="qiskit", readout=readout)
    povm = read_measurements(data, format="qiskit", readout=readout, readout_format="qiskit").povm
    assert np.allclose(povm.effects[:, 2, 1, 0, 0], [0.1, 0])


def test_randommeas_conventions(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.npz"
    unitaries, bits = haar_unitaries(rng, (4, 3), 2), rng.integers(2, size=(4, 5, 3))
    povm = povms.from_unitaries(unitaries)
    expected = Counts(povm, bits.reshape(20, 3), setting=np.arange(20) // 5)
    for format, results in {
        "auto": bits + 1,
        "randommeas_flipped": 1 - bits,
        "randommeas_bits": bits,
    }.items():
        np.savez(path, measurement_results=results, measurement_settings=unitaries, N=3, NU=4, NM=5)
        read = read_measurements(path, format=format)
        assert np.array_equal(read.outcomes, expected.outcomes)
        assert np.array_equal(read.setting, expected.setting)
        assert np.array_equal(read.povm.effects, povm.effects)
    with pytest.raises(InputError, match=r"randommeas_bits.*randommeas_flipped"):
        read_measurements(path)


def test_the_config_groups_reach_the_reader(tmp_path):
    shots, bases = saved(tmp_path, "0 1\n1 1\n", "a.txt"), saved(tmp_path, "X Y\nZZ\n", "b.txt")
    np.save(tmp_path / "readout.npy", CONFUSION)
    readout = {"path": str(tmp_path / "readout.npy"), "format": "auto"}
    group = {"path": str(shots), "format": "netket", "bases": str(bases), "sites": [1, 0]}
    data = read_data(group, readout, None)
    assert tally(data) == {("YX", "10"): 1, ("ZZ", "11"): 1}
    povm = povms.pauli(2)
    assert np.allclose(data.povm.effects[0, 2, 0], np.diag([0.97, 0.08]))
    assert np.array_equal(with_readout(povm, readout).effects, data.povm.effects)
    assert with_readout(povm, {"path": None}) is povm
