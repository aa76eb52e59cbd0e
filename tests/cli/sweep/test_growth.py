"""A resumed sweep remembers every value that it has been given."""

from itertools import product
from pathlib import Path

import pytest

from tests.cli.support import BARE, read, refusal, succeed
from torchqst.cli.sweep import grid

COUNTS = "basis,outcome,count\nXZ,01,30\nZZ,11,50\n"
START = ("-m", *BARE, "hydra.sweep.dir=sweep")


@pytest.fixture
def launched(monkeypatch):
    """The keys of the jobs that the last command would run. None does, so all stay unfinished."""
    found = []

    def note(_, jobs):
        found[:] = [job.record.parameters | job.record.choices for job in jobs]

    monkeypatch.setattr(grid.Launch, "run", note)
    monkeypatch.setattr(grid, "_conclude", lambda *_, **__: None)
    return lambda *keys: [tuple(job[key] for key in keys) for job in found]


def test_the_grid_stays_whole(launched):
    succeed(*START, "shots=1000,2000", "seed=0,1")
    succeed("resume=sweep", "shots=4000")
    succeed("resume=sweep", "seed=0,1,2")
    assert launched("shots", "seed") == list(product([1000, 2000, 4000], range(3)))
    assert len(list(Path("sweep").glob("*/run.json"))) == 9


def test_defaults_are_values_too_and_free_keys_are_replaced(launched):
    succeed(*START, "seed=1", "trainer.max_epochs=2")
    succeed("resume=sweep", "solver=pgd", "max_bond=4", "trainer.max_epochs=3")
    expected = product(["mle", "pgd"], ["auto", 4], [3])
    assert launched("solver", "max_bond", "trainer.max_epochs") == list(expected)
    assert len(list(Path("sweep").glob("*/run.json"))) == 4
    assert "after -m" in refusal("resume=sweep", "solver=psgd", "solver.batch_size=10")


def test_the_jobs_of_an_earlier_command_are_remembered(launched):
    succeed(*START, "shots=1000")
    succeed(*START, "shots=2000")
    assert launched("shots") == [(2000,)]
    succeed("resume=sweep")
    assert launched("shots") == [(1000,), (2000,)]


def test_files_that_are_added_from_elsewhere_or_have_moved(launched, monkeypatch):
    Path("a.csv").write_text(COUNTS)
    succeed(*START, "a.csv")
    Path("lab").mkdir()
    Path("lab/b, c.csv").write_text(COUNTS + "YY,00,1\n")
    monkeypatch.chdir("lab")
    succeed("resume=../sweep", "b, c.csv")
    monkeypatch.chdir("..")
    Path("a.csv").rename("moved.csv")
    succeed("resume=sweep", "moved.csv")
    assert sorted(Path(name).name for (name,) in launched("data.path")) == ["b, c.csv", "moved.csv"]
    assert [read(path)["status"] for path in Path("sweep").glob("*/run.json")] == ["waiting"] * 2
