"""What is too large or too deep is refused before it costs much, and nothing is evaluated."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest

import torchqst as qst
from tests.io.reading.writers import as_workbook
from tests.io.support import saved
from torchqst import limits

ROWS = [["basis", "outcome", "count"], ["XZ", "01", 3]]
SHEET = "xl/worksheets/sheet2.xml"


def edited_workbook(change):
    content = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(as_workbook({"a": ROWS}))) as old,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return content.getvalue()


def with_rows(rows):
    return edited_workbook(lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: '{"a":' * 40 + '{"XZ": {"01": 3}}' + "}" * 40, "nested too deeply"),
        (lambda: "{'a': " + "(" * 10**5, "too many nested"),
        (lambda: '{"XZ": {"01": ' + "9" * 10**5 + "}}", "4300 digits"),
        (lambda: '{"a": [' + "0," * 2000 + "0]}", "limit of 1,500 values"),
        (lambda: "basis,outcome,count\nX99999,0,1\n", "100,000 sites"),
        (lambda: "basis,outcome" + ",a" * 50_000 + "\nX,0\n", "header|columns"),
        (lambda: with_rows(b" " * 10**6), "unpacks to more"),
        (lambda: with_rows(b'<row r="999999999"><c r="A999999999"><v>1</v></c></row>'), "limit"),
        (lambda: with_rows(b'<row><c r="XFD3"><v>1</v></c></row>' * 1000), "limit of 50,000 cells"),
        (lambda: edited_workbook(lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml), "entities"),
        (lambda: edited_workbook(lambda xml: xml[:-99]), "damaged"),
    ],
)
def test_refused(tmp_path, monkeypatch, make, message):
    monkeypatch.setattr(limits, "MAX_JSON_VALUES", 1500)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10**6)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 50_000)
    with pytest.raises(qst.InputError, match=message):
        qst.read_measurements(saved(tmp_path, make()))


def test_rows_with_nothing_in_common_are_no_table(tmp_path):
    rows = [{"basis": "X", "outcome": "0", f"k{row}": 1} for row in range(3000)]
    with pytest.raises(qst.InputError, match="3,002 different fields"):
        qst.read_measurements(saved(tmp_path, json.dumps(rows)))
    loop = {}
    loop["data"] = loop
    with pytest.raises(qst.InputError, match="nested too deeply"):
        qst.read_measurements(loop)


def test_nothing_is_evaluated(tmp_path):
    mark = tmp_path / "mark"
    call = f"open('{mark}', 'w').write('x')"
    formula = as_workbook({"a": [ROWS[0], ["XZ", "01", "=1+2"]]})
    for content in (
        f"{{'XZ': {{'01': {call}}}}}",
        f"basis,counts\nXZ,\"{{'01': {call}}}\"\n",
        formula,
    ):
        with pytest.raises(qst.InputError):
            qst.read_measurements(saved(tmp_path, content))
    assert not mark.exists()


@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
def test_a_shot_takes_few_bytes_beyond_its_text(tmp_path, name):
    rng, rows = np.random.default_rng(0), 300_000
    cells = [" ".join(f"{k:04b}") if name == "a.txt" else f"XZYX,{k:04b}" for k in range(16)]
    header = "" if name == "a.txt" else "basis,outcome\n"
    path = saved(tmp_path, header + "\n".join(rng.choice(cells, rows)), name)
    tracemalloc.start()
    try:
        data = qst.read_measurements(path, povm="local_sic" if name == "a.txt" else None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert data.shots == rows and peak < 50 * rows
