"""A run that is to replace another works in a folder of its own, until it has ended well.

That folder, `.pending` within the other's directory, is a run directory too, and can be resumed.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchqst.cli.run.directory import CHECKPOINT, EVENTS, RECORD, fresh, holds_results
from torchqst.cli.run.record import Record
from torchqst.errors import InputError
from torchqst.io.atomic import commit
from torchqst.result.files import OUTPUTS

_NAME = ".pending"


def is_pending(folder: Path) -> bool:
    return re.fullmatch(rf"{re.escape(_NAME)}(-\d+)?", folder.name) is not None


def pending_runs(directory: Path) -> list[Path]:
    folders = (record.parent for record in directory.glob(f"{_NAME}*/{RECORD}"))
    return sorted(filter(is_pending, folders))


@contextmanager
def new_pending(directory: Path) -> Iterator[Path]:
    """A new folder, which goes again if it gets nothing to resume from."""
    with fresh(directory / _NAME) as folder:
        try:
            yield folder
        finally:
            if not holds_results(folder):
                shutil.rmtree(folder, ignore_errors=True)


def promote(folder: Path, fingerprint: str, *, overwrite: bool) -> None:
    """Put the run in `folder` in the place of the one around it, whose lock must be held."""
    directory = folder.parent

    def is_continued(other: Path) -> bool:
        with suppress(InputError):
            return Record.read(other / RECORD).fingerprint == fingerprint
        return False

    obsolete = [*OUTPUTS, CHECKPOINT, EVENTS]
    if is_continued(directory) and not overwrite:
        # A fit keeps the checkpoint and the log that it has not written anew.
        obsolete = [*OUTPUTS, *[EVENTS] * any(folder.glob(EVENTS))]
    commit(folder, obsolete)
    for other in pending_runs(directory):
        if overwrite or is_continued(other) or not holds_results(other):
            shutil.rmtree(other, ignore_errors=True)
