"""One point of a figure: a `torchqst` command line, run in this process."""

import hashlib
import json
import time
from functools import cache
from pathlib import Path
from typing import Any

import hydra

import torchqst as qst
from torchqst.api import make_problem
from torchqst.cli.config import Config, build, load_counts, resolve
from torchqst.cli.hydra.paths import CONF
from torchqst.io.atomic import atomic_write
from torchqst.solvers.baselines import product_of_marginals

# The groups and keys on which a fit depends.
_INPUTS = ("n", "d", "shots", "seed", "max_bond", "state", "povm", "solver", "schedule", "init")


@cache
def compose(overrides: str) -> Config:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return resolve(hydra.compose("config", overrides.split()))


class Runner:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._runs: dict[str, dict[str, Any]] = {}

    def __call__(self, overrides: str, point: dict[str, int]) -> dict[str, Any]:
        """The relative errors of a fit and of the baselines, and the state's `norm`.

        `point` sets top-level keys on which no other depends, which saves composing anew.
        """
        config = compose(overrides) | point
        key = hashlib.sha256(json.dumps([config[name] for name in _INPUTS]).encode()).hexdigest()
        path = self._folder / f"{key[:24]}.json" if self._folder else None
        if key not in self._runs and path and path.exists():
            self._runs[key] = json.loads(path.read_text())
        if key not in self._runs:
            words = [*overrides.split(), *(f"{name}={value}" for name, value in point.items())]
            fit = _fit(config, "experiment=" in overrides)
            self._runs[key] = {"command": " ".join(words)} | fit
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    file.write(json.dumps(self._runs[key]).encode())
        return self._runs[key]


def _fit(config: Config, follow: bool) -> dict[str, Any]:
    """With `follow`, also the error of the start and of each epoch's iterate."""
    started = time.process_time()
    data, truth = load_counts(config)
    assert truth is not None
    solver = build(config, "solver")
    options = {
        "max_bond": config["max_bond"],
        "seed": config["seed"],
        "init": build(config, "init", d=data.d),
        "schedule": build(config, "schedule"),
    }
    history = []
    if follow:
        run = solver.start(make_problem(data, **options))
        state = run.stage.current()
        history.append(state.relative_error(truth))
        while not run.done:
            run.run_epoch()
            state = run.stage.current()
            history.append(state.relative_error(truth))
    else:
        state = qst.reconstruct(data, solver=solver, intervals=False, **options).state
    return {
        "norm": truth.norm(),
        "fit": state.relative_error(truth),
        "history": history,
        "product": product_of_marginals(data, state.device).relative_error(truth),
        "mixed": qst.states.maximally_mixed(data.n, data.d).relative_error(truth),
        "seconds": time.process_time() - started,
    }
