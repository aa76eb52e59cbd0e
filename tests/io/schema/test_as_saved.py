"""Every layout of a table, as people save it, and with one bad cell."""

import io
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchqst as qst
from tests.io.reading.writers import TABLES, Written, as_text, as_workbook
from tests.io.support import saved, tally

COUNTS = tally(
    qst.simulate(qst.states.add_noise(qst.states.random_mps(2, seed=2), 0.5), "pauli", 900)
)


def total(rows, word):
    columns = zip(*rows[1:], strict=True)
    sums = [sum(cells) if all(isinstance(c, int) for c in cells) else "" for cells in columns]
    sums[sums.index("")] = word
    return [*rows, sums]


def units(rows):
    return [rows[0], ["counts" if isinstance(cell, int) else "-" for cell in rows[1]], *rows[1:]]


CHANGES = {
    "capitals": lambda rows: [[str(cell).upper() for cell in row] for row in rows],
    "small letters": lambda rows: [[str(cell).lower() for cell in row] for row in rows],
    "empty rows": lambda rows: [r for row in rows for r in (row, [""] * len(row))],
    "title": lambda rows: [["Tomography of 3 May", ""], [], *rows],
    "footer": lambda rows: [*rows, [], ["Exported on 3 May"]],
    "units": units,
    "totals": lambda rows: total(rows, "Total"),
    "totals in another language": lambda rows: total(rows, "Razem"),
    "totals without a word": lambda rows: total(rows, ""),
}
# No header for units to follow, or no counts to add up.
NOT_MADE = {("no header", "units")} | {
    (layout, change)
    for layout in ("no header", "single shots", "dicts")
    for change in ("totals in another language", "totals without a word")
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_clean_counts(tmp_path, change):
    for layout, delimiter in itertools.product(TABLES, [*",;\t", "sheet"]):
        if (layout, change) not in NOT_MADE:
            rows = CHANGES[change](list(map(list, TABLES[layout](Written(COUNTS)))))
            content = as_workbook({"a": rows}) if delimiter == "sheet" else as_text(rows, delimiter)
            assert tally(qst.read_measurements(saved(tmp_path, content))) == COUNTS, (
                layout,
                delimiter,
            )


@pytest.mark.parametrize("layout", [name for name in TABLES if name != "dicts"])
def test_one_bad_cell_is_named(tmp_path, layout):
    clean = list(map(list, TABLES[layout](Written(COUNTS))))
    if layout != "no header":
        clean = [[*row, f"2026-05-0{k % 3 + 1}" if k else "day"] for k, row in enumerate(clean)]
    harmless = {"seed", "device", "day"} | ({""} if layout == "with an index" else set())
    for row, column in itertools.product([1, 2, len(clean) - 1], range(len(clean[0]))):
        if clean[0][column] not in harmless:
            rows = [list(cells) for cells in clean]
            rows[row][column] = (
                f"{rows[row][column]}{'.' if str(rows[row][column]).isalpha() else '?'}"
            )
            with pytest.raises(qst.InputError, match=rf"line {row + 1}\b"):
                qst.read_measurements(saved(tmp_path, as_text(rows, ",")))


def test_empty_cells_as_pandas_writes_them(tmp_path):
    rng = np.random.default_rng(0)
    for seed, shots in itertools.product(range(10), ("equal", "scattered")):
        sizes = [200] * 27 if shots == "equal" else rng.integers(100, 400, 27).tolist()
        counts = tally(qst.simulate(qst.states.random_mps(3, seed=seed), "pauli", sizes, seed=seed))
        wide = pd.Series(counts).rename_axis(["basis", "outcome"]).unstack()
        for table in (wide, wide.T):
            assert tally(qst.read_measurements(saved(tmp_path, table.to_csv()))) == counts
        basis, outcome = max((cell for cell in counts if cell[0] == "XZY"), key=counts.get)
        wide.loc[basis, outcome] = np.nan
        with pytest.raises(qst.InputError, match=r"line 9, column.*0 is not plausible"):
            qst.read_measurements(saved(tmp_path, wide.to_csv()))


def test_the_merged_cells_of_an_index(tmp_path):
    series = pd.Series(COUNTS, name="count").rename_axis(["basis", "outcome"])
    for frame in (
        series,
        series.to_frame().unstack(fill_value=0),
        pd.concat({"=1+1": series}, names=["run"]),
    ):
        frame.to_excel(tmp_path / "a.xlsx")
        assert tally(qst.read_measurements(tmp_path / "a.xlsx")) == COUNTS
    assert list(qst.io.read_groups(tmp_path / "a.xlsx", "run")) == ["=1+1"]


def test_a_formula_without_a_value(tmp_path):
    rows = [["basis", "0", "1", "sum"], ["X", 5, 5, "=B2+C2"], ["Z", "=4+5", 1, "=B3+C3"]]
    with pytest.raises(qst.InputError, match=r"line 3, column '0'.*'=4\+5'.*no stored value"):
        qst.read_measurements(saved(tmp_path, as_workbook({"a": rows})))
    book, content = openpyxl.load_workbook(io.BytesIO(as_workbook({"a": rows}))), io.BytesIO()
    book["a"]["B3"] = 9
    book.save(content)
    assert qst.read_measurements(saved(tmp_path, content.getvalue())).shots == 20
