"""A process that `Followers` started. It takes part in the fit and writes nothing."""

import os
import pickle
import signal
import sys
import threading
from pathlib import Path

from torchqst.errors import QSTError
from torchqst.training.module import TomographyModule
from torchqst.training.ranks.followers import READY
from torchqst.training.ranks.strategy import OneMachine
from torchqst.training.trainer import fit, make_trainer, silence_lightning


def follow(rank: int) -> None:
    # A scheduler signals every process of a job. The first decides when all stop.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_leave_with_the_first, daemon=True).start()
    silence_lightning()
    module = TomographyModule(
        job["problem"], job["method"], target=job["target"], fingerprint=job["fingerprint"]
    )
    trainer = make_trainer(Path(), environment=OneMachine(rank, job["store"]), **job["arguments"])
    sys.stdout.buffer.write(READY)
    sys.stdout.flush()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from here on
    try:
        fit(trainer, module)
    except QSTError:
        sys.exit(1)  # the first process meets the same error, and reports it


def _leave_with_the_first() -> None:
    """The input ends when the first process is done with this one, or was killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    follow(int(sys.argv[1]))
