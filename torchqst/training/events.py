"""TensorBoard's event file.

Its own writer fails in a background thread when the disk is full, and cannot take back the epochs
that a killed run logged after its last checkpoint. So the records are appended here.
"""

import io
import struct
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import Logger
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchqst.errors import QSTError
from torchqst.io.atomic import atomic_write, writing
from torchqst.training.module import TomographyModule

_NAME = "events.out.tfevents.{}.torchqst"
_FLUSH_SECONDS = 2.0


class EventLog(Logger, lightning.Callback):
    """Give it to the trainer both as a logger and as a callback.

    A resumed run writes its history afresh, so that each epoch is in the log once.
    """

    name = ""
    version = ""

    def __init__(self, directory: Path) -> None:
        super().__init__()
        self._run = str(directory)
        #: Where the file goes. It may be changed until the fit starts.
        self.directory = directory
        self._path: Path | None = None
        self._pending: list[Event] = []
        self._due = 0.0

    def on_fit_start(self, trainer: lightning.Trainer, module: TomographyModule) -> None:  # type: ignore[override]
        if not trainer.is_global_zero:
            return
        now, earlier = time.time(), list(self.directory.glob(_NAME.format("*")))
        start = module.times[0] if module.times else now
        # With no list of columns given, TensorBoard shows those of all the runs that it finds.
        summary = hparams_pb(dict(module.hparams), self._run, start)
        events = [
            Event(wall_time=start, file_version="brain.Event:2"),
            Event(wall_time=start, summary=summary),
            *map(_scalars, module.history, range(1, len(module.history) + 1), module.times),
        ]
        path = self.directory / _NAME.format(f"{now:.6f}")
        with atomic_write(path) as file:
            file.write(_records(events))
        self._path = path
        with writing(self.directory):
            for old in earlier:
                old.unlink()

    def on_train_epoch_end(self, *_: object) -> None:
        if time.monotonic() >= self._due:
            self.flush()

    def on_fit_end(self, *_: object) -> None:
        self.flush()

    def on_exception(self, *_: object) -> None:
        with suppress(QSTError):
            self.flush()

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._path is not None:
            self._pending.append(_scalars(metrics, step or 0, time.time()))

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """`on_fit_start` writes them, as the head of a new file."""

    def add_png(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack_from(">II", png, 16)
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self._pending.append(Event(wall_time=time.time(), step=step, summary=summary))

    def save(self) -> None:
        self.flush()

    def flush(self) -> None:
        """Append what was logged, all or nothing."""
        if self._path is None or not self._pending:
            return
        content = _records(self._pending)
        with writing(self._path), self._path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while content:
                    content = content[file.write(content) :]
            except BaseException:
                file.truncate(size)
                raise
        self._pending, self._due = [], time.monotonic() + _FLUSH_SECONDS


def _scalars(values: Mapping[str, float], step: int, wall_time: float) -> Event:
    summary = Summary(value=[Summary.Value(tag=k, simple_value=v) for k, v in values.items()])
    return Event(wall_time=wall_time, step=step, summary=summary)


def _records(events: Iterable[Event]) -> bytes:
    content = io.BytesIO()
    writer = RecordWriter(content)
    for event in events:
        writer.write(event.SerializeToString())
    return content.getvalue()
