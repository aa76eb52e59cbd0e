"""What `torchqst-report` does: a report from the files of a run or a sweep."""

import json
from pathlib import Path
from typing import Any

from torchqst.cli.run.shown import from_file
from torchqst.errors import InputError
from torchqst.io import load_state
from torchqst.io.source import decode, naming, read_bytes
from torchqst.result import FORMAT_VERSION


def rebuild(directory: Path) -> Path:
    """Write the report of a run or of a sweep anew, and return its path."""
    if not directory.is_dir():
        raise InputError(f"{directory} is no directory. Give that of a run, or of a sweep.")
    if not (directory / "result.json").exists():
        if not (directory / "multirun.yaml").exists():
            raise InputError(
                f"{directory} holds neither a run's result.json nor a sweep's multirun.yaml. If "
                "its run did not finish, continue it with resume=."
            )
        from torchqst.report.sweep import write_sweep_report

        return write_sweep_report(directory)
    return _rebuild_run(directory)


def _rebuild_run(directory: Path) -> Path:
    from jinja2 import UndefinedError

    from torchqst.report.page import write_page

    source, path = directory / "result.json", directory / "report.html"
    summary, state = read_summary(source), load_state(directory / "state.npz")
    if (summary.get("n"), summary.get("d", state.d)) != (state.n, state.d):
        raise InputError(
            f"{source} is not of the same run as state.npz, which has {state.n} sites of "
            f"dimension {state.d}."
        )
    config = None
    if (directory / "config.yaml").exists():
        with naming(directory / "config.yaml"):
            config = from_file(decode(read_bytes(directory / "config.yaml")))
    try:
        write_page(path, summary, state, config)
    except (LookupError, TypeError, ValueError, AttributeError, UndefinedError) as error:
        raise InputError(
            f"{source} is not as torchqst wrote it ({type(error).__name__}: {error}). Restore "
            "it, or repeat the run."
        ) from error
    return path


def read_summary(path: Path) -> dict[str, Any]:
    with naming(path):
        try:
            summary = json.loads(decode(read_bytes(path)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"this is not JSON: {error}. Restore it, or repeat the run.") from None
        version = summary.get("format_version") if isinstance(summary, dict) else None
        if not isinstance(version, int):
            raise InputError("it has no format_version, so it is not the result of a run.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"it has format_version {version}, but this torchqst reads up to version "
                f"{FORMAT_VERSION}. Upgrade torchqst."
            )
    return dict(summary)
