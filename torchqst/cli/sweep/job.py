"""One job of a sweep, in whichever process its launcher chose."""

import math
import os
import signal
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchqst.cli.config import resolve
from torchqst.cli.process import print_any_text
from torchqst.cli.run.directory import RECORD, DirectoryInUse, locked
from torchqst.cli.run.record import Record
from torchqst.cli.run.runner import is_follower, run
from torchqst.cli.run.signals import Interrupted, Signals
from torchqst.cli.sweep.gpus import Gpus
from torchqst.errors import QSTError
from torchqst.result import Result


@dataclass(frozen=True)
class Outcome:
    """A line for the user, and the signal that stopped the job, if one did."""

    line: str = ""
    signal: int = 0


@dataclass(frozen=True)
class Task:
    """What the launcher calls. It raises nothing for a failed job, which would end the sweep.

    A job always continues from what its directory holds, and so does one that was requeued.
    """

    sweep: Path
    swept: list[str]
    sources: dict[str, str]
    cwd: str
    stop_file: Path | None
    #: Whether the jobs run in the sweep's own process, and may use its terminal for a bar.
    in_turn: bool
    gpus: Gpus | None = None

    def __call__(self, composed: DictConfig) -> Outcome:
        hydra = HydraConfig.get()
        assert isinstance(hydra, DictConfig)
        directory, signals = self.sweep / hydra.sweep.subdir, Signals(self.stop_file)
        if signals.should_stop():
            return Outcome()
        if not self.in_turn:
            os.chdir(self.cwd)
            print_any_text()
            if self.gpus is not None:
                self.gpus.claim()
            # Between jobs, Ctrl-C is for the sweep's process to act on.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        config = resolve(composed)
        config["resume"] = str(directory)
        record = Record.of(config, hydra, self.sources)
        if not self.in_turn:
            config["trainer"] = config["trainer"] | {"enable_progress_bar": False}
        leads = not is_follower(config)
        try:
            if leads and record.is_settled(Record.read(directory / RECORD)):
                return Outcome()
            if leads:
                mark(directory, "running")
            result, _ = run(config, directory, record=record, signals=signals)
            text = f"{record.status}{_figures(result)}"
        except DirectoryInUse:
            text = "left to the process that is running it"
        except (Exception, Interrupted) as error:
            if not isinstance(error, QSTError | Interrupted):
                traceback.print_exc()
            status = "interrupted" if isinstance(error, Interrupted) else "failed"
            message = str(error) if isinstance(error, QSTError | Interrupted) else repr(error)
            text = f"{status}: {message}"
            if leads:
                with suppress(QSTError):
                    mark(directory, status, message)
        line = f"{self.label(directory, record)}: {text}" if leads else ""
        if line:
            print(line, flush=True)
        return Outcome(line, signals.received)

    def label(self, directory: Path, record: Record) -> str:
        given = record.given
        values = [f"{key.removeprefix('data.where.')}={given.get(key)}" for key in self.swept]
        return " ".join([f"job {os.path.relpath(directory, self.sweep)}", *values])


def mark(directory: Path, status: str, message: str = "") -> None:
    with locked(directory):
        record = Record.read(directory / RECORD)
        record.status, record.message = status, message
        record.write(directory / RECORD)


def _shown(value: float) -> str:
    return "withheld" if math.isnan(value) else f"{value:.4g}"


def _figures(result: Result | None) -> str:
    if result is None:
        return ""
    figures = f", purity {_shown(result.purity)}"
    if (target := result.target) is not None:
        figures += f", fidelity {_shown(target.fidelity)}" if target.fidelity is not None else ""
        figures += f", relative error {target.relative_error:.3g}"
    codes = "".join(f" [{warning.code}]" for warning in result.warnings)
    return f" after {result.seconds:.1f} s{figures}{codes}"
