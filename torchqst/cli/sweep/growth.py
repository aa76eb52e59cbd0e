"""A resumed sweep's grid: the values that it is given, beside all that it has had."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchqst.cli.hydra.command import Command
from torchqst.cli.hydra.overrides import key_of, located, names_input, parse, spelled, unescaped
from torchqst.cli.hydra.target_keys import names, with_target_group
from torchqst.cli.run.directory import RECORD, holds_results
from torchqst.cli.run.provenance import hash_input
from torchqst.cli.run.record import Origin, Record, is_free
from torchqst.errors import InputError

# What `data.by` adds to the overrides of each job.
_GROUPING = {"data.by", "data.where"}


def grown(
    command: Command, typed: Sequence[str], saved: Origin, configured: list[str], directory: Path
) -> list[str]:
    """`command.overrides` with the earlier values of each key that a fit depends on.

    `configured` is the grid of the config files. Names of files are relative to `saved.cwd`.
    """
    line = {key_of(item): item for item in (*configured, *command.overrides)}
    before = {key_of(item): item for item in (*configured, *saved.overrides)}
    axes = {key: _each(command, item) for key, item in line.items() if not is_free(key)}
    known = {*map(key_of, with_target_group([each[0] for each in axes.values()])), *_GROUPING}
    jobs = [job for job in _jobs(directory, saved.cwd) if _is_within(*job, set(axes), known)]
    changed = {}
    for key, given in axes.items():
        if line[key] in typed and saved.cwd != os.getcwd():
            given = [located(item, os.getcwd()) for item in given]
        earlier = list(dict.fromkeys(own[key] for _, own in jobs if key in own))
        earlier += _each(command, before[key]) if key in before else []
        if names_input(key):
            with contextlib.chdir(saved.cwd if os.path.isdir(saved.cwd) else "."):
                earlier = _other_files(key, earlier, given)
        values: list[str] = []
        for item in (*earlier, *given):
            if all(parse(item).value() != parse(other).value() for other in values):
                values.append(item)
        if values != axes[key]:
            if key in command.configs.groups():
                _check_options(command, axes, [v for v in values if v not in given], directory)
            text = ",".join(item.partition("=")[2] for item in values)
            changed[key] = f"{line[key].partition('=')[0]}={text}"
    kept = [changed.pop(key_of(item), item) for item in command.overrides]
    return [*changed.values(), *kept]


def _check_options(
    command: Command, axes: dict[str, list[str]], options: list[str], directory: Path
) -> None:
    """An earlier option of a group may lack a key that is now set."""
    for option in options:
        others = [each[0] for key, each in axes.items() if key != key_of(option)]
        try:
            command.compose([option, *others])
        except InputError as error:
            raise InputError(
                f"{directory} keeps its jobs with {option}, and for those {error} To run only the "
                f"new jobs, give all their keys after -m hydra.sweep.dir={directory}"
            ) from error


def _each(command: Command, override: str) -> list[str]:
    return [item for (item,) in command.grid([override])]


def _jobs(directory: Path, cwd: str) -> Iterator[tuple[Record, dict[str, str]]]:
    """Each job, with an override for each of its keys, be the value given or the default.

    One that failed with nothing to show, as on a mistyped value, is not among them.
    """
    for path in sorted(directory.glob(f"*/{RECORD}"), key=lambda path: (len(str(path)), path)):
        record = Record.read(path)
        if record.status == "failed" and not holds_results(path.parent):
            continue
        own = {key: f"{key}={spelled(value)}" for key, value in record.parameters.items()}
        own |= {group: f"{group}={name}" for group, name in record.choices.items() if name}
        own |= {key_of(item): item for item in record.overrides}
        if "data.where" in map(key_of, record.overrides):
            own = {key: item for key, item in own.items() if key not in _GROUPING}
        yield (
            record,
            own if record.cwd == cwd else {k: located(o, record.cwd) for k, o in own.items()},
        )


def _is_within(record: Record, own: dict[str, str], axes: set[str], known: set[str]) -> bool:
    """Whether some values of the `axes` give this job. Another command's may have other keys."""
    given = {key for key in map(key_of, record.overrides) if not is_free(key)}
    return given <= known and axes - _GROUPING <= own.keys()


def _other_files(key: str, earlier: list[str], given: list[str]) -> list[str]:
    """A file counts once, whatever its names, and not at all once it has gone or moved."""

    def content(item: str) -> object:
        value = parse(item).value()
        if value is None or (key == "target" and value in names()):
            return str(value)
        return hash_input(
            key, [*map(unescaped, value)] if isinstance(value, list) else unescaped(value)
        )

    seen, others = {None, *map(content, given)}, []
    for item in dict.fromkeys(earlier):
        if (found := content(item)) not in seen:
            others.append(item)
            seen.add(found)
    return others
