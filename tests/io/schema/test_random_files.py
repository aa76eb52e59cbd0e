"""One experiment under random names, letters, signs, layouts and further columns."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import torchqst as qst
from tests.io.support import saved, tally
from torchqst.analysis.checks.consistency import check_counts
from torchqst.errors import StopNotice

NAMES = {
    "basis": ["basis", "Setting", "pauli", "Messbasis", "m"],
    "outcome": ["outcome", "bitstring", "result", "Ergebnis", "pattern"],
    "count": ["count", "n", "repetitions", "hits", "Anzahl", "tally"],
}
SYMBOLS = ["01", "gr", "db", "ud", "12", "10"]
HARMLESS = {
    "index": lambda t, rng: np.arange(len(t)),
    "Nr": lambda t, rng: rng.permutation(len(t)) + 1,
    "when": lambda t, rng: 1.7e9 + rng.random(len(t)).cumsum().round(2),
    "time": lambda t, rng: pd.date_range("2026-05-03", periods=len(t), freq="7s").astype(str),
    "elapsed": lambda t, rng: rng.random(len(t)).cumsum().round(3),
    "job": lambda t, rng: t.groupby("basis").ngroup(),
    "temperature": lambda t, rng: rng.normal(21, 0.4, len(t)).round(2),
    "operator": lambda t, rng: rng.choice(["day shift", "night shift"], len(t)),
    "spread": lambda t, rng: np.sqrt(t["count"]).round(2),
    "share": lambda t, rng: t["count"] / t.groupby("basis")["count"].transform("sum"),
    "firmware": lambda t, rng: 3,
}


def pure_state(rng):
    return qst.states.random_mps(int(rng.integers(2, 4)), seed=int(rng.integers(99)))


def experiment(rng):
    state = qst.states.add_noise(pure_state(rng), 0.1)
    n = state.n
    clean = tally(qst.simulate(state, "pauli", 600 * 3**n, seed=int(rng.integers(99))))
    return clean, pd.DataFrame([(*cell, k) for cell, k in clean.items()], columns=list(NAMES))


def relabelled(table, rng):
    """In other letters and with other signs, and the `letters` that say so."""
    symbols, axes, signs = rng.choice(SYMBOLS), "XYZ", np.zeros(3, int)
    if rng.random() < 0.5:
        axes, signs = rng.choice(["YXZ", "XYI", "ZXY", "XYZ"]), rng.integers(2, size=3)
    rows = [
        [(axes[k := "XYZ".index(b)], symbols[int(o) ^ signs[k]]) for b, o in zip(*row, strict=True)]
        for row in zip(table.basis, table.outcome, strict=True)
    ]
    basis, outcome = (["".join(site[part] for site in row) for row in rows] for part in (0, 1))
    letters = {a: "-" * sign + p for a, sign, p in zip(axes, signs, "XYZ", strict=True)}
    letters = letters if axes != "XYZ" or signs.any() else {}
    letters |= {} if symbols == "01" else {symbols[0]: 0, symbols[1]: 1}
    return table.assign(basis=basis, outcome=outcome), letters


def written(folder, table, rng):
    layout = rng.choice(["csv", "semicolons", "xlsx", "records", "columns", "frame"])
    table = table.rename(columns={role: str(rng.choice(names)) for role, names in NAMES.items()})
    table = table[list(rng.permutation(table.columns))]
    if layout == "xlsx":
        table.to_excel(folder / "a.xlsx", index=False)
        return folder / "a.xlsx"
    if layout in ("records", "columns"):
        document = table.to_dict("records" if layout == "records" else "list")
        return saved(folder, json.dumps(document), "a.json")
    keys = {"sep": ";", "decimal": ","} if layout == "semicolons" else {}
    return table if layout == "frame" else saved(folder, table.to_csv(index=False, **keys))


def with_harmless(table, rng):
    names = rng.choice(list(HARMLESS), rng.integers(4), replace=False)
    return table.assign(**{str(name): HARMLESS[name](table, rng) for name in names})


def read(source, **keys):
    """The counts, or the message with which a run would stop."""
    try:
        data = qst.read_measurements(source, **keys)
    except qst.InputError as error:
        return str(error)
    stops = [notice.message for notice in check_counts(data) if isinstance(notice, StopNotice)]
    return stops[0] if stops else data


@pytest.mark.parametrize("seeds", [range(40), range(40, 80)])
def test_harmless_columns_and_stated_letters_give_the_clean_counts(tmp_path, seeds):
    for seed in seeds:
        clean, table = experiment(rng := np.random.default_rng(seed))
        table, letters = relabelled(with_harmless(table, rng), rng)
        found = read(written(tmp_path, table, rng), letters=letters)
        assert not isinstance(found, str) and tally(found) == clean, (seed, found)


def test_letters_that_were_not_stated_give_no_wrong_fidelity(tmp_path):
    for seed in range(16):
        _, table = experiment(rng := np.random.default_rng(seed))
        table, _ = relabelled(table, rng)
        if isinstance(found := read(written(tmp_path, table, rng)), str):
            assert "data.letters" in found, (seed, found)
            continue
        target = pure_state(np.random.default_rng(seed))
        ours = qst.reconstruct(found, target=target, max_bond=4, intervals=False)
        codes = [warning.code for warning in ours.warnings]
        is_right = (
            abs(ours.target.fidelity - qst.states.add_noise(target, 0.1).inner(target)) < 0.05
        )
        assert is_right or (np.isnan(ours.target.fidelity) and "target_convention" in codes), seed


@pytest.mark.parametrize("role", ["exposure", "background", "experiment"])
def test_a_column_that_matters_is_named(tmp_path, role):
    for seed in range(25):
        _, table = experiment(rng := np.random.default_rng(seed))
        name, size = str(rng.choice(["k", "t", "aux", "Zeit (s)", "ch_4"])), len(table)
        if role == "exposure":
            table[name] = rng.choice([1, 1.5, 2], size)
            table["count"] = rng.poisson(table["count"] * table[name])
        elif role == "background":
            table[name] = (
                rng.uniform(0.1, 0.3) * table["count"].mean() * rng.uniform(0.5, 1.5, size)
            )
            table["count"] += rng.poisson(table[name])
        else:
            other = table.assign(outcome=table.outcome.str.translate({48: "1", 49: "0"}))
            table = pd.concat([table.assign(**{name: 2.5}), other.assign(**{name: 4})])
        source = written(tmp_path, with_harmless(table.reset_index(drop=True), rng), rng)
        assert isinstance(found := read(source), str) and repr(name) in found, (seed, found)
        keys = {"where": {name: 4}} if role == "experiment" else {"columns": {role: name}}
        assert not isinstance(mended := read(source, **keys), str), (seed, mended)


def test_columns_beside_single_shots_are_no_counts():
    for seed, name in itertools.product(range(2), HARMLESS):
        clean, table = experiment(rng := np.random.default_rng(seed))
        shots = table.loc[table.index.repeat(table["count"])].assign(count=1).reset_index(drop=True)
        shots = shots.assign(**{name: HARMLESS[name](shots, rng)}).drop(columns="count")
        found = read(shots.sample(frac=1, random_state=0) if seed else shots)
        assert not isinstance(found, str) and tally(found) == clean, (name, found)


def test_one_background_for_a_row_of_outcomes_is_asked_about():
    wide = pd.DataFrame({"basis": [*"XYZ"], "0": 70, "1": 40, "accidentals": 5})
    assert "data.columns={background:accidentals}" in read(wide)
    assert "of 9.09%" in read(wide, columns={"background": "accidentals"}).reading


def test_the_margins_of_a_crosstab_are_no_counts():
    rng = np.random.default_rng(0)
    shots = pd.DataFrame({"basis": rng.choice([*"XYZ"], 300), "outcome": rng.choice([*"01"], 300)})
    table = pd.crosstab(shots["basis"], shots["outcome"], margins=True).reset_index()
    assert tally(read(table)) == tally(read(shots))


def test_a_background_beside_the_counts_of_a_document():
    counts = {b: {"0": 70, "1": 40} for b in "XYZ"}
    noise = {b: {"0": 5, "1": 5} for b in "XYZ"}
    apart = {"counts": counts, "accidentals": noise}
    together = {b: {"counts": counts[b], "accidentals": noise[b]} for b in counts}
    for document in (apart, together):
        assert "a background of 9.09%" in qst.read_measurements(document).reading
