import csv
import math
import subprocess
import sys
from pathlib import Path

from matplotlib.image import imread

SCRIPT = Path(__file__).parents[1] / "scripts" / "figures.py"


def test_quick_mode_draws_every_figure(tmp_path):
    subprocess.run([sys.executable, SCRIPT, "--quick", "--out", tmp_path], check=True)
    curves = {}
    for name in ("1a", "1b", "1c", "1d", "2a", "2b", "table1"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        with open(tmp_path / f"{name}.csv", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                curves.setdefault((name, row["panel"], row["curve"]), []).append(float(row["mean"]))
    assert all(len(means) > 1 and 0 <= sum(means) < math.inf for means in curves.values())
    few, many = curves["table1", "Table I: PGD, n = 2", "SIC-POVM"]
    assert many < few / 1.5
    default, mixed = (
        curves["1c", "relative error, bond 4", curve]
        for curve in ("default mle", "maximally mixed")
    )
    assert default[-1] < mixed[-1]
