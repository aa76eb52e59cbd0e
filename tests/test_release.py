"""Every name, argument, config key and option that a release offered still exists."""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tomllib
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchqst as qst
from torchqst.api import make_problem
from torchqst.cli.hydra.mistakes import flatten
from torchqst.cli.hydra.paths import CONF

ROOT = Path(__file__).parents[1]
RELEASE = ROOT / "tests/fixtures/v1"
LISTED = (RELEASE / "public_api.txt").read_text(encoding="utf-8")
NAMES = dict(re.findall(r"^(torchqst\S+)(?:  # (.*))?$", LISTED, re.MULTILINE))
MEMBERS = dict(re.findall(r"^# (torchqst\S+): (.*)$", LISTED, re.MULTILINE))
KEYS = json.loads((RELEASE / "config_keys.json").read_text())


def imported(path):
    """As `from module import name` finds it."""
    module, _, name = path.rpartition(".")
    return getattr(__import__(module, fromlist=[name]), name)


def promised_parameters(signature):
    names = {}
    exec(f"def f{signature.replace('<factory>', '...')}: pass", names)
    return list(inspect.signature(names["f"]).parameters.values())


@pytest.mark.parametrize("path", NAMES)
def test_names_and_arguments(path):
    found, promised = imported(path), NAMES[path]
    assert reduce(getattr, path.split(".")[1:], qst) is found
    if promised == "module":
        assert inspect.ismodule(found)
    elif promised:
        now, then = inspect.signature(found).parameters, promised_parameters(promised)
        for place, old in enumerate(then):
            new = now[old.name]
            if old.kind is old.POSITIONAL_OR_KEYWORD:
                assert list(now)[place] == old.name and new.kind is old.kind
            if old.default not in (old.empty, ...):
                assert new.default == old.default
        added = now.keys() - {old.name for old in then}
        assert all(now[name].default is not inspect.Parameter.empty for name in added)


@pytest.fixture(scope="module")
def instances():
    """Of the classes that set attributes in `__init__`."""
    state, povm = qst.states.w(2), qst.povms.local_sic(2)
    return [state, povm, qst.simulate(state, povm, 10), qst.PurifiedMPO.from_vector([1, 0])]


@pytest.mark.parametrize("path", MEMBERS)
def test_members(path, instances):
    kind = imported(path)
    have = set(dir(next((found for found in instances if isinstance(found, kind)), kind)))
    if dataclasses.is_dataclass(kind):
        have |= {field.name for field in dataclasses.fields(kind)}
    assert set(MEMBERS[path].split(", ")) <= have


def test_members_of_measurements_and_of_the_solver():
    assert {"effects", "choices", "labels"} <= set(dir(qst.povms.pauli(2)))
    state, povm = qst.states.w(2), qst.povms.mub(2)
    assert povm.probabilities(state).shape == (5, 4)
    solver = qst.MLE().start(make_problem(qst.simulate(state, povm, 100)))
    solver.run_epoch()
    assert solver.fit().state.n == 2


def test_config_groups_options_and_keys():
    groups = re.search(r"Config groups and options: (.*)", LISTED)[1].split("; ")
    options = {
        f"{group}/{option}.yaml"
        for group, listed in (item.split("=") for item in groups)
        for option in listed.split(",")
    }
    assert options | {"config.yaml", "simulate.yaml"} == KEYS.keys()
    for name, keys in KEYS.items():
        assert set(keys) <= flatten(OmegaConf.to_container(OmegaConf.load(CONF / name))).keys()


def test_commands_and_warning_codes():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for command, old in re.findall(r"(torchqst[\w-]*) = (\S+):main", LISTED):
        assert import_module(old).main is imported(scripts[command].replace(":", "."))
    source = "".join(path.read_text("utf-8") for path in (ROOT / "torchqst").rglob("*.py"))
    codes = re.search(r"Warning codes: (.*)", LISTED)[1].split()
    assert set(codes) <= set(re.findall(r'Notice\(\s*"(\w+)"', source))


def test_a_moved_module_runs_as_a_program():
    command = [sys.executable, "-m", "torchqst.cli.main", "--version"]
    assert subprocess.check_output(command, text=True).split() == ["torchqst", qst.__version__]
