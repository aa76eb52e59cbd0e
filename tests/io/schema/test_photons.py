"""Wave plates and detectors, against Jones matrices in closed form."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import torchqst as qst
from tests import dense
from tests.io.support import tally

STATE = qst.states.add_noise(qst.states.random_mps(2, seed=4), 0.1)
ANGLES = [(0, 0), (0, 45), (45, 22.5), (0, -22.5), (20, 7)]


def quarter(angle):
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array(
        [[c * c + 1j * s * s, (1 - 1j) * s * c], [(1 - 1j) * s * c, s * s + 1j * c * c]]
    )


def half(angle):
    c, s = np.cos(np.radians(2 * angle)), np.sin(np.radians(2 * angle))
    return np.array([[c, s], [s, -c]])


def measured(order):
    rng, rows = np.random.default_rng(0), []
    for a, b in itertools.product(ANGLES, repeat=2):
        arms = [
            half(h) @ quarter(q) if order[0] == "qwp" else quarter(q) @ half(h) for q, h in (a, b)
        ]
        shares = np.diag(np.kron(*arms) @ dense.matrix(STATE) @ np.kron(*arms).conj().T).real
        rows.append([*a, *b, *rng.poisson(1e5 * shares)])
    return pd.DataFrame(rows, columns=["QWP1", "HWP1", "QWP2", "HWP2", "HH", "HV", "VH", "VV"])


@pytest.mark.parametrize("order", [["qwp", "hwp"], ["hwp", "qwp"]])
@pytest.mark.parametrize("layout", ["one detector", "two", "two, long", "radians"])
def test_angles_give_the_state(order, layout):
    table = measured(order)
    angles = list(table.columns[:4])
    if layout == "one detector":
        table = table[[*angles, "HH"]].rename(columns={"HH": "coincidences"})
    elif layout == "two, long":
        table = table.melt(angles, var_name="outcome", value_name="counts")
        table["outcome"] = table.outcome.str.replace("H", "T").str.replace("V", "R")
    elif layout == "radians":
        table[angles] = np.radians(table[angles])
    with pytest.raises(qst.InputError, match=r"data\.plates="):
        qst.read_measurements(table)
    fit = qst.reconstruct(qst.read_measurements(table, plates=order), intervals=False).state
    assert np.linalg.norm(dense.matrix(fit) - dense.matrix(STATE)) < 0.03


def test_two_detectors_behind_named_polarisations():
    """The setting names what each splitter transmits."""
    expected = {("ZX", "10"): 1, ("ZX", "11"): 2, ("ZX", "00"): 3, ("ZX", "01"): 4}
    wide = pd.DataFrame([["VD", 1, 2, 3, 4]], columns=["basis", "TT", "TR", "RT", "RR"])
    listed = [{"basis": ["V", "D"], "counts": [1, 2, 3, 4]}]
    for given in (wide, listed):
        assert tally(qst.read_measurements(given)) == expected


def test_singles_beside_the_coincidences_are_asked_about():
    rows = [
        {"basis": [a, b], "counts": [900 + k, 800 - k, k]}
        for k, (a, b) in enumerate(["HH", "HV", "VH", "VV"], 5)
    ]
    with pytest.raises(qst.InputError, match=r"counts_c.*data\.columns"):
        qst.read_measurements(rows)
    assert qst.read_measurements(rows, columns={"count": "counts_c"}).shots == 26


def test_a_polariser_passes_its_own_angle():
    table = pd.DataFrame({"polarizer": [0, 30, 90], "counts": [10, 20, 30]})
    povm = qst.read_measurements(table, plates=["polariser"]).povm
    ket = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    state = qst.io.state_from_numpy(ket)
    rows = povm.rows(np.zeros(3, int), np.arange(3)[:, None], torch.device("cpu"))
    assert sorted(rows.probabilities(state)) == pytest.approx([1 / 8, 3 / 8, 1 / 2])


def test_a_scan_with_one_detector_is_not_added_up():
    table = measured(["qwp", "hwp"])
    runs = [
        table.iloc[:, :4].assign(counts=table[port], delay=k) for k, port in enumerate(["HH", "VV"])
    ]
    (notice,) = qst.read_measurements(pd.concat(runs), plates=["qwp", "hwp"]).notices
    assert notice.code == "pooled_rows" and "'delay'" in notice.message
