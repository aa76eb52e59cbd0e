"""Sharing one machine's GPUs among the workers of a sweep. Each would otherwise take the first."""

import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torchqst.cli.run.directory import DirectoryInUse, locked

_VISIBLE = "CUDA_VISIBLE_DEVICES"


@dataclass(frozen=True)
class Gpus:
    """The GPUs that the sweep may use, as CUDA names them, and how many a worker needs."""

    names: tuple[str, ...]
    each: int
    #: Where the workers hold a lock each, whose number says which GPUs are theirs.
    folder: Path

    @property
    def places(self) -> int:
        """How many workers can have GPUs of their own."""
        return len(self.names) // self.each

    def claim(self) -> None:
        """Hide all but its own GPUs from this process, which must not have used CUDA yet."""
        first = _place(self.folder)[0] % self.places * self.each
        os.environ[_VISIBLE] = ",".join(self.names[first : first + self.each])


@cache
def _place(folder: Path) -> tuple[int, ExitStack]:
    """The lowest free number, and its lock, which the cache holds until the process ends."""
    lock = ExitStack()
    for number in itertools.count():
        with suppress(DirectoryInUse):
            lock.enter_context(locked(folder / f"gpu{number}"))
            break
    return number, lock


def find_gpus(jobs: Sequence[Mapping[str, Any]], folder: Path) -> Gpus | None:
    """None if no job needs a GPU, or there is none. `jobs` holds each one's dotted keys."""
    wanted = [job.get("trainer.devices") for job in jobs if job.get("trainer.accelerator") != "cpu"]
    if not wanted or not (count := torch.cuda.device_count()):
        return None
    listed = os.environ.get(_VISIBLE)
    names = tuple(listed.split(",")[:count] if listed else map(str, range(count)))
    # A job that names its GPUs, or takes them all, must see them all.
    each = max(devices if isinstance(devices, int) and devices > 0 else count for devices in wanted)
    return Gpus(names, min(each, count), folder)
