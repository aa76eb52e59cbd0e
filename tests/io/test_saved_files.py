"""Files as people, Windows and spreadsheets save them read as the clean one does."""

import gzip
import io

import numpy as np
import pytest

from tests.io.support import saved, tally
from torchqst.io import read_measurements, read_readout

CLEAN = "basis,outcome,count\nXZY,010,37\nXZY,000,1200\nZZX,001,5\nYYY,110,1\n"
COUNTS = {("XZY", "010"): 37, ("XZY", "000"): 1200, ("ZZX", "001"): 5, ("YYY", "110"): 1}
SHOTS = "0 3 1\n2 2 0\n0 3 1\n"
JSON = '{"XZY": {"010": 37, "000": 1200},\n "ZZX": {"001": 5}, "YYY": {"110": 1}}\n'


def each_row(change, text=CLEAN):
    return "".join(change(*line.split(",")) + "\n" for line in text.splitlines())


def savetxt(array):
    buffer = io.BytesIO()
    np.savetxt(buffer, array, header="shots of 3 May")
    return buffer.getvalue()


ENCODINGS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16-LE": lambda text: text.encode("utf-16-le"),
    "UTF-16-BE": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "no last newline": str.rstrip,
    "empty lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no-break spaces": lambda text: text.replace("\n", "\xa0\n").encode("cp1252"),
}

TABLES = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes": each_row(lambda *row: ",".join(f'"{cell}"' for cell in row)),
    "spaces": each_row(lambda *row: ",".join(f' "{cell}" ' for cell in row)),
    "case": CLEAN.swapcase(),
    "title": ("Messung für Ionen, 5 µs\nper basis, outcome\n,,\n" + CLEAN).encode("cp1252"),
    "comments": "# basis,outcome,count\n" + CLEAN + "# done, 3, 4\n",
    "commented header": "# " + CLEAN,
    "reordered": each_row(lambda b, o, c: f"{c},{o},{b}"),
    "extra columns": each_row(lambda b, o, c: f'7,{b},"a, b",{o},{c},,'),
    "note of two lines": each_row(lambda b, o, c: f"{b},{o},{c},note").replace(
        "5,note", '5,"a\nb"'
    ),
    "floats": CLEAN.replace(",37", ",37.0").replace(",1200", ",1.2e3").replace(",5", ",5.000"),
    "decimal comma": CLEAN.replace(",", ";").replace(";37", ";37,0").replace("1200", "1.200,00"),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "zeros dropped": CLEAN.replace(",010", ",10").replace(",000", ",0").replace(",001", ",1"),
    "float outcomes": "basis,outcome,count\nXZY,10.0,37\nXZY,0.0,1200\nZZX,1.0,5\nYYY,110.0,1\n",
    "kept as text": CLEAN.replace(",010", ",'010").replace(",000", ',="000"'),
    "spaced sites": CLEAN.replace("XZY,010", "X Z Y,0 1 0"),
    "joined files": CLEAN.replace(",37", ",30") + "\ufeffbasis,outcome,count\nXZY,010,7\n",
    "zero shots": CLEAN + "XXX,000,0\n",
    "one shot a row": "basis,outcome\n" + "".join(f"{b},{o}\n" * k for (b, o), k in COUNTS.items()),
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_every_text_format_in_every_encoding(tmp_path, encode):
    assert tally(read_measurements(saved(tmp_path, encode(CLEAN)))) == COUNTS
    assert tally(read_measurements(saved(tmp_path, encode(JSON), "a.json"))) == COUNTS
    bases = saved(tmp_path, encode("X Y\nZ Z\n" * 5), "bases.txt")
    pair = read_measurements(saved(tmp_path, encode("0 1\n1 1\n" * 5), "a.txt"), bases=bases)
    assert tally(pair) == {("XY", "01"): 5, ("ZZ", "11"): 5}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_tables(tmp_path, content):
    assert tally(read_measurements(saved(tmp_path, content, "export.dat"))) == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        SHOTS.replace(" ", "\t"),
        SHOTS.replace(" ", ", "),
        SHOTS.replace(" ", ""),
        "Run 3 of 2024\nq0 q1 q2\n" + SHOTS,
        "[[0 3 1]\n [2 2 0]\n [0 3 1]]  # printed\n",
        savetxt([[0, 3, 1], [2, 2, 0], [0, 3, 1]]),
    ],
)
def test_shots(tmp_path, content):
    data = read_measurements(saved(tmp_path, content, "a.txt"), povm="local_sic")
    assert tally(data) == {("", "031"): 2, ("", "220"): 1}


def test_json_adds_repeated_keys_and_allows_empty_settings(tmp_path):
    content = JSON.replace('"010": 37', '"010": 30.0, "010": "4"').replace(
        '"ZZX"', '"XXX": {}, "xzy": {"010": 3}, "ZZX"'
    )
    assert tally(read_measurements(saved(tmp_path, content, "a.json"))) == COUNTS


def test_npz_with_floats_bytes_and_foreign_arrays(tmp_path):
    np.savez(
        tmp_path / "a.npz",
        outcomes=np.array([[0.0, 1.0], [1.0, 1.0]]),
        counts=[3.0, 4.0],
        setting=[1, 0],
        bases=np.array([b"xy", b"ZZ"]),
        notes=np.array({"lab": 3}),
    )
    assert tally(read_measurements(tmp_path / "a.npz")) == {("ZZ", "01"): 3, ("XY", "11"): 4}


@pytest.mark.parametrize(
    ("content", "format"),
    [
        ("prepared,outcome,count\n00,00,90\n00,01,10\n11,11,80\n11,01,20\n", "auto"),
        ("Prepared;Outcome;Counts\n0;0;90\n0;1;10\n11;11;80\n11;1;20\n", "auto"),
        ('{"00": {"00": 90, "01": 10}, "11": {"11": 80, "01": 20}}', "auto"),
        ('{"00": {"0x0": 90, "0x2": 10}, "11": {"11": 80, "1 0": 20}}', "qiskit"),
    ],
)
def test_calibrations(tmp_path, content, format):
    confusion = read_readout(saved(tmp_path, content, "calibration"), format=format)
    assert np.allclose(confusion, [[[1, 0], [0.2, 0.8]], [[0.9, 0.1], [0, 1]]])
