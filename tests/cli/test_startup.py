"""What a command imports before it answers, and what it can print."""

import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.support import BARE
from torchqst.cli.commands.reconstruct import main
from torchqst.cli.process import print_any_text

SCRIPT = """
import contextlib, importlib, io, json, sys
for command, *arguments in json.loads(sys.argv[1]):
    output = io.StringIO()
    with contextlib.redirect_stdout(output):
        try:
            importlib.import_module(f"torchqst.cli.commands.{command}").main(arguments)
        except SystemExit as stop:
            print(stop.code)
    heavy = [name for name in ("numpy", "torch", "lightning") if name in sys.modules]
    print(json.dumps([output.getvalue(), heavy]))
"""


def python(*arguments):
    return subprocess.check_output([sys.executable, "-c", *arguments], text=True)


def test_help_and_typos_wait_for_no_torch_and_a_bad_file_for_no_lightning():
    Path("empty.csv").touch()
    answers = {
        "reconstruct --help": "mle, pgd, psgd",
        "reconstruct --version": "torchqst 0.",
        "reconstruct --cfg job": "max_bond: auto",
        "reconstruct shot=5": "Did you mean shots?",
        "reconstruct -m seed=0,1 solver=pdg": "solver=pgd?",
        "reconstruct trainer.max_epoch=3": "trainer.max_epochs?",
        "reconstruct absent.csv": "names no file",
        "simulate --help": "state_out",
        "simulate shot=5": "Did you mean shots?",
        "report --help": "directory",
        "reconstruct empty.csv": "empty.csv",
    }
    lines = python(SCRIPT, json.dumps([line.split() for line in answers])).splitlines()
    printed, imported = zip(*map(json.loads, lines), strict=True)
    for expected, text in zip(answers.values(), printed, strict=True):
        assert expected in text
    assert imported == (*[[]] * 10, ["numpy", "torch"])


def test_the_package_imports_its_parts_when_they_are_used():
    script = (
        "import sys, torchqst as qst\n"
        "print('torch' in sys.modules, hasattr(qst, 'absent'), 'reconstruct' in dir(qst))\n"
        "print(qst.analysis.bounds.__name__, qst.io.to_numpy.__name__, qst.povms.pauli(1).n)\n"
        "from torchqst import *\n"
        "print(MPO.__name__, 'lightning' in sys.modules)"
    )
    expected = "False False True torchqst.analysis.bounds to_numpy 1 MPO False"
    assert python(script).split() == expected.split()


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "chi² ± Delta \\u91cf"),
        ("ascii", "chi^2 +/- Delta \\u91cf"),
        ("utf-8", "χ² ± Δ 量"),
    ],
)
def test_a_console_gets_what_it_can_show(monkeypatch, encoding, shown):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print_any_text()
    print("χ² ± Δ 量", end="")
    assert console.buffer.getvalue().decode(encoding) == shown


def test_a_summary_reaches_a_cp1252_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    main(["state=w", "shots=2000", "max_bond=1", *BARE, "hydra.run.dir=χ"])
    assert console.buffer.getvalue().rstrip().endswith(b"chi")
