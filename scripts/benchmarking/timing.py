"""Clocks and tables. Times are CPU seconds of one thread."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torchqst as qst
from torchqst.api import make_problem
from torchqst.solvers.base import Fit, Method


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def side_by_side(*jobs: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each job's median seconds. They take turns, so that a busy spell slows them alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            # The first call warms the caches, and a quick job is then repeated for a while.
            repeats = min(20, math.ceil(0.1 / seconds(job)))
            taken += [seconds(job) for _ in range(repeats)]
    return [statistics.median(taken) for taken in times]


def timed_fit(data: qst.Counts, method: Method, **options: Any) -> tuple[Fit, float]:
    """A whole fit, from the counts and without the analysis, and its seconds."""
    start = time.process_time()
    solver = method.start(make_problem(data, **options))
    while not solver.done:
        solver.run_epoch()
    return solver.fit(), time.process_time() - start


def in_own_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The job's result, and the most GB that a new process held for it, libraries included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def _with_peak(job: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    result = job(*arguments)
    # Linux only. getrusage would count the peak of the parent too.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return result, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
