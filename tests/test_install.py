"""The wheel carries its configs and templates, and runs away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", site, ROOT], check=True, capture_output=True)

    def output(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *command], cwd=tmp_path, env=environment, text=True
        )

    assert output("-c", "from torchqst.cli.hydra.paths import CONF; print(CONF)").startswith(
        str(site)
    )
    packed, written = (
        {path.relative_to(folder) for path in folder.rglob("*.yaml")}
        for folder in (site / "torchqst/conf", ROOT / "conf")
    )
    assert packed == written
    output(site / "bin/torchqst", "n=2", "state=w", "analysis.intervals=false", "hydra.run.dir=run")
    assert json.loads((tmp_path / "run/result.json").read_text())["target"]["fidelity"] > 0.99
    assert (tmp_path / "run/report.html").exists()
