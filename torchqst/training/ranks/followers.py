"""Starting the other processes of a fit on this machine; `follow` is what they run."""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

from torchqst.devices import THREAD_VARIABLES
from torchqst.errors import QSTError

READY = b"ready\n"
_EXIT_SECONDS = 30


class Followers:
    """The ranks from 1 to `size` - 1, each with `threads` threads."""

    def __init__(self, size: int, threads: int) -> None:
        self._size, self._threads = size, threads
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self, **job: Any) -> None:
        """Return once all are about to join, since waiting there for a dead one never ends."""
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(self._threads))
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        for rank in range(1, self._size):
            self._processes.append(
                subprocess.Popen(
                    [sys.executable, "-P", "-m", "torchqst.training.follow", str(rank)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment,
                    start_new_session=True,  # Ctrl-C is for the first process to act on
                )
            )
        content = pickle.dumps(job)
        for process in self._processes:
            assert process.stdin is not None
            with suppress(BrokenPipeError):
                process.stdin.write(content)
                process.stdin.flush()
        for rank, process in enumerate(self._processes, 1):
            assert process.stdout is not None
            if READY not in process.stdout:
                raise QSTError(f"process {rank} of the fit did not start: exit {process.wait()}.")

    def close(self, *, kill: bool) -> None:
        while self._processes:
            process = self._processes.pop()
            if kill:
                process.kill()
            try:
                process.communicate(timeout=_EXIT_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
