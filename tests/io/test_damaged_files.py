"""A damaged file gets a message with its name, the line and the cause, and is never misread."""

import gzip
import io
import json
import pickle
import re
import zipfile
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import dense
from tests.io.support import saved, tally
from torchqst import limits, states
from torchqst.errors import InputError
from torchqst.io import (
    load_povm,
    load_state,
    load_target,
    read_measurements,
    read_readout,
    save_state,
    write_measurements,
)
from torchqst.measurement import povms, simulate

seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)
HEADER = "basis,outcome,count\nXZY,010,37\n"
ROWS = [
    ["XZYX", "0101", "37"],
    ["ZZXY", "0011", "5"],
    ["YYZX", "1100", "120"],
    ["XXXZ", "0001", "9"],
]


def refusal(path, read=read_measurements, **options):
    with pytest.raises(InputError) as caught:
        read(path, **options)
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "XZY,012,1\n", "line 3.*contains 2.*povm=local_sic"),
        (HEADER + "\n\nXZY,011\n", "line 5.*count.*empty"),
        (HEADER + "XZY,011,1,200\n", "line 3.*'200'.*beyond the 3 fields"),
        (HEADER + "XZY,011,-4\n", "line 3.*negative"),
        (HEADER + "XZY,011,0.25\n", "line 3.*not frequencies"),
        (HEADER + "XZY,011,nan\n", "line 3.*not a number"),
        (HEADER + "XZY,011,1e999\n", "line 3.*too large"),
        (HEADER + "XZY,011,\n", "line 3.*empty"),
        (HEADER + "XZY,11,4\n", "line 3.*2 sites, but the basis has 3"),
        (HEADER + "XZY,,4\n", "line 3.*empty"),
        (HEADER + "XZ,01,4\n", "line 3.*2 letters"),
        (HEADER + "XQY,011,4\n", "line 3.*'Q'"),
        (HEADER + "012,011,4\n", "line 3.*tools disagree"),
        (HEADER + "XZY,1 -1 1,4\n", "line 3.*eigenvalue"),
        (HEADER + "#N/A,011,4\n", "line 3.*'#N/A'"),
        ("run,basis,outcome,count\n1,XZY,010,3\n#2,XZY,011,4\n", "line 3.*comment"),
        (HEADER + "Rest,,12\n", "line 3.*'Rest'"),
        (HEADER + "XZY,0\x0011,4\n", "line 3.*zero byte"),
        ('basis,outcome,count,note\nXZY,010,3,"a\nXZY,011,4,b\n', "line 2.*quote"),
        ('basis,outcome,count,note\nXZY,010,3,"a\nXZY,011,4,b"\nXZY,111,4,c\n', "line 2.*quote"),
        ("basis;outcome;count\nXZY;010;1.000\n", "line 2.*thousands"),
        (f"basis,outcome\n{'X' * 13},1\n{'X' * 13},1.01E+12\n", "line 3.*scientific notation"),
        (f"basis,outcome\n{'X' * 18},1\n{'X' * 18},{'1' * 15}000\n", "line 3.*15th digit"),
        ("outcome,count\n120,3\n13,4\n", "line 3.*leading zeros"),
        ("basis,outcome,cuont\nXZY,010,37\n", "line 1.*no column 'count'.*cuont"),
        ("basis,outcome,Frequency\nXZY,010,37\n", "line 1.*no column 'count'"),
        ("basis,outcome,Anzahl\nXZY,010,37\nXZY,011,2\nXZY,110,9\n", "line 1.*'count'.*Anzahl"),
        ("basis,outcome,count,count\nXZY,010,37,2\n", "line 1.*twice"),
        ("010,37\n", "line 1.*expected a header"),
        ("basis,outcome,count\n", "line 1.*no rows"),
        ("basis,outcome,count\nXZY,010,0\n", "no shots"),
        ("", "empty"),
        (gzip.compress(HEADER.encode())[:-9], "gzip.*cut short"),
        (HEADER.encode("utf-16")[:-1], "cut short"),
        (pickle.dumps({"XZY": {"010": 37}}), "pickle"),
        ('{"XZY": {"010": 37,\n "011": }}', "line 2.*not valid JSON"),
        ('{"XZY": {"010": 37},\n "ZZZ":\n {"010": -1}}', "'010', under 'ZZZ'.*negative"),
        ('{"XZY": {"010": 37,\n "011": true}}', "'011', under 'XZY'.*not a number"),
        ('{"XZY": {"010": 37},\n "ZZZ": 37}', "'ZZZ' must hold"),
        ('{"XZY": {"10": 37}}', "'10', under 'XZY'.*2 sites"),
        ('{"a":' * 100_000, "recursion depth"),
    ],
    ids=lambda value: value if isinstance(value, str) and ".*" in value else "",
)
def test_the_cause_is_named(tmp_path, content, message):
    assert re.search(message, refusal(saved(tmp_path, content)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1 2\n\n0 1\n", "line 3.*2 sites, but that of line 1 has 3"),
        ("0 1 2\n0 4 1\n", "line 2.*from 0 to 3"),
        ("0 x 2\n0 1 1\n", "line 1.*must be digits"),
        ("nan 1 2\n0 1 1\n", "line 1.*must be digits"),
        ("0 1 2\n0 1.5 1\n", "line 2.*must be digits"),
        ("0 1 2\n0 12\n", "line 2.*2 sites"),
        ("0 1 2\n0 257 1\n", "line 2.*contains 257"),
        ("0 1 2\nlost lock\n0 1 1\n", "line 2"),
        ("0 1 2\n#N/A 1 1\n", "line 2.*must be digits"),
        ("ion mode count\n0 1 2\n0 3 1\n", "line 1.*holds counts"),
        ("XZY 010\nZZZ 011\n", "its own measurement"),
    ],
)
def test_the_cause_is_named_in_shots(tmp_path, content, message):
    assert re.search(message, refusal(saved(tmp_path, content, "a.txt"), povm="local_sic"))


def test_a_pair_of_files_must_match(tmp_path):
    shots, bases = saved(tmp_path, "0 1\n1 1\n", "a.txt"), saved(tmp_path, "X Z\n", "b.txt")
    assert "1 bases of 2" in refusal(shots, bases=bases)
    assert "data.bases" in refusal(shots, format="qucumber")
    with pytest.raises(InputError, match=r"b\.txt, line 2.*'H'"):
        read_measurements(shots, bases=saved(tmp_path, "X Z\nH Z\n", "b.txt"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"outcomes": [0, 1]}, "shape"),
        ({"outcomes": [[0, 1], [0, 2]], "bases": ["XX"]}, "row 1.*contains 2"),
        ({"outcomes": [[0, 0.5]], "bases": ["XX"]}, "row 0.*0.5"),
        ({"outcomes": [["0", "1"]], "bases": ["XX"]}, "must be numbers"),
        ({"bases": ["XX"], "counts": [-1]}, "row 0.*count -1"),
        ({"bases": ["XX"], "count": [5]}, "'count' is unknown"),
        ({"bases": ["XX", "ZZ"]}, "no array 'setting'"),
        ({"bases": ["XX", "ZZ"], "setting": [2]}, "row 0.*setting 2"),
        ({"bases": ["XXX"]}, r"shape \(rows, 3\)"),
        ({"bases": [[0, 2]]}, "Tools disagree"),
        ({"bases": ["XX"], "effects": dense.SIC}, "both"),
        ({"effects": dense.SIC[:3]}, "no POVM"),
        ({"unitaries": np.ones((1, 2, 2, 2))}, "not unitary"),
        ({"bases": np.array(["XX"], object)}, "not unpickled"),
    ],
)
def test_the_cause_is_named_in_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **{"outcomes": [[0, 1]]} | arrays)
    assert re.search(message, refusal(tmp_path / "a.npz"))


def test_what_is_not_a_data_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "folder" in refusal(tmp_path)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    assert "spreadsheet as CSV" in refusal(tmp_path / "a.xlsx")
    save_state(tmp_path / "state.npz", states.ghz(2))
    assert "a state, not measurements" in refusal(tmp_path / "state.npz")
    np.save(tmp_path / "effects.npy", dense.SIC * 0.9)
    assert "identity" in refusal(tmp_path / "effects.npy", load_povm, n=2)
    only_zeros = saved(tmp_path, "prepared,outcome,count\n00,00,9\n10,10,9\n")
    assert "site 1 was never prepared in 1" in refusal(only_zeros, read_readout)


def test_text_from_a_file_stays_text(tmp_path):
    message = refusal(saved(tmp_path, HEADER + "${oc.env:HOME}\x1b[2J,010,1\n"))
    assert "${oc.env:HOME}" in message and "\x1b" not in message
    np.savez(tmp_path / "a.npz", outcomes=[[0, 1]], effects=dense.SIC, name="${oc.env:HOME}<b>")
    assert read_measurements(tmp_path / "a.npz").povm.name == "a local POVM"


def test_limits(tmp_path, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    assert "above the limit" in refusal(tmp_path / "sparse.csv")
    assert "10,001 sites" in refusal(saved(tmp_path, "0" * 10_001, "a.txt"), povm="local_sic")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<i8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    assert "damaged" in refusal(saved(tmp_path, header.getvalue(), "a.npy"), load_target)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", outcomes=np.zeros((10_000, 2)))
    for path in (tmp_path / "a.npz", saved(tmp_path, gzip.compress(b"0 1\n" * 10_000))):
        assert "unpacks to more" in refusal(path)
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    assert "101 rows" in refusal(saved(tmp_path, "0 1\n" * 101, "a.txt"))


def test_line_numbers_hold_deep_in_a_long_file(tmp_path):
    assert ", line 40003:" in refusal(saved(tmp_path, HEADER + "XZY,010,1\n" * 40_000 + "XZY,01,1"))


@seeded
@given(
    st.sampled_from(["csv", "json", "text"]),
    st.integers(1, 3),
    st.integers(0, 2),
    st.integers(0, 3),
    st.sampled_from([*"?-Qé/*2", "", "00"]),
)
def test_a_slip_is_traced_to_its_line(tmp_path_factory, format, row, column, position, slip):
    """One character of one cell is replaced, deleted or doubled."""
    rows = [list(cells) for cells in ROWS]
    column = 1 if format == "text" or (column == 2 and slip in ("2", "", "00")) else column
    cell = rows[row][column]
    rows[row][column] = cell[:position] + slip + cell[position + 1 :]
    if format == "csv":
        lines = ["basis,outcome,count", *map(",".join, rows)]
    elif format == "json":
        lines = ["{", *(f'"{b}": {{"{o}": {c}}},' for b, o, c in rows), '"ZZZZ": {}}']
    else:
        lines = ["# shots", *(" ".join(outcome) for _, outcome, _ in rows)]
    path = saved(tmp_path_factory.getbasetemp(), "\n".join(lines), "slip")
    povm = np.array([np.diag([1, 0]), np.diag([0, 1])]) if format == "text" else None
    place = rf", line {row + 2}\b.*: \w"
    if format == "json":
        place += "|" + re.escape(f": entry '{rows[row][1]}', under '{rows[row][0]}'")
    assert re.match(place, refusal(path, povm=povm)[len(str(path)) :])


@settings(seeded, max_examples=600)
@given(
    st.booleans(),
    st.integers(0, 200),
    st.integers(0, 3),
    st.text('01XYZ,;"\n -.e{}:x\0', max_size=2),
)
def test_an_edited_text_is_refused_or_read_as_it_stands(tmp_path_factory, as_json, start, cut, new):
    if as_json:
        text = json.dumps({basis: {outcome: int(count)} for basis, outcome, count in ROWS})
        start %= len(text)
        pattern = r'"([^"]*)"\s*:\s*\{\s*"([^"]*)"\s*:\s*([^}]*)\}'
    else:
        text = "\n".join(["basis,outcome,count", *map(",".join, ROWS)])
        start = 20 + start % (len(text) - 20)
        pattern = r"\n([^,\n]+),([^,\n]+),([^,\n]+)"
    text = text[:start] + new + text[start + cut :]
    path = saved(tmp_path_factory.getbasetemp(), text, "edited.json" if as_json else "edited.csv")
    try:
        read = tally(read_measurements(path))
    except InputError as error:
        assert re.match(rf"{re.escape(str(path))}(.*line \d|: entry ['\"])", str(error))
        return
    expected = Counter()
    for cells in re.findall(pattern, text):
        basis, outcome, count = (re.sub(r'[\s"]', "", cell) for cell in cells)
        expected[basis.upper(), outcome] += int(float(count))
    assert read == +expected


@pytest.mark.parametrize("name", ["a.npz", "a.csv.gz", "state.npz"])
def test_any_damaged_byte_of_a_binary_file_is_noticed_or_harmless(tmp_path, name):
    path, state, rng = tmp_path / name, states.random_mps(2), np.random.default_rng(0)
    if name == "state.npz":
        save_state(path, state)
    else:
        write_measurements(path, simulate(state, povms.pauli(2), 100))

    def read():
        if name == "state.npz":
            return dense.matrix(load_state(path)).tolist()
        return tally(read_measurements(path))

    content, expected = path.read_bytes(), read()
    for position in range(len(content)):
        flipped = bytearray(content)
        flipped[position] ^= 1 << rng.integers(8)
        for damaged in (flipped, content[:position]):
            path.write_bytes(damaged)
            try:
                assert read() == expected
            except InputError as error:
                assert str(error).startswith(str(path))
