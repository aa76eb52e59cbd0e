"""The commands and snippets of the README and docs/, in the order in which a page gives them.

A command is an indented line that starts with `torchqst`.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.cli.support import BARE, call
from torchqst.cli.commands import reconstruct, report, simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {
    "torchqst": reconstruct.main,
    "torchqst-simulate": simulate.main,
    "torchqst-report": report.main,
}
# Commands that need the reader's own files, take long, or start processes as other tests do.
LEFT_OUT = {
    "formats.md": "data.path",
    "designs.md": "psi.npy|n=8",
    "states.md": "ising",
    "sweeps.md": "joblib|ddp",
}


def text(page):
    return page.read_text(encoding="utf-8")


def commands(page):
    lines = re.findall(r"^    (torchqst.*)", text(page), re.MULTILINE)
    return [line for line in lines if not re.search(LEFT_OUT.get(page.name, "^$"), line)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda p: p.name)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in commands(page):
        name, *arguments = shlex.split(line, comments=True)
        if name == "torchqst" and page.name != "README.md" and "--" not in line:
            arguments += [key for key in BARE if key not in arguments]
        ended = call(*arguments, command=COMMANDS[name])
        assert ended.code == 0, f"{line}\n{ended.err}"


@pytest.mark.parametrize("name", ["README.md", "solvers.md", "configuration.md"])
def test_snippets_give_a_state(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate.main(["state=w", "n=5", "povm=pauli", "shots=5000", "out=counts.csv"])
    (page,) = (page for page in PAGES if page.name == name)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text(page), re.DOTALL)), names)
    state = names["state"] if "state" in names else names["result"].state
    assert state.expectation("Z" * state.n) < -0.7


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            slugs = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
            assert anchor in slugs, f"{path}#{anchor}"
