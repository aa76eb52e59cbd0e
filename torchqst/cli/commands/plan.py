"""The `torchqst-plan` command."""

import os
import sys
from collections.abc import Sequence
from itertools import pairwise

from torchqst.cli.commands.execute import execute
from torchqst.cli.hydra.command import Command
from torchqst.cli.hydra.overrides import quoted
from torchqst.cli.process import long_import

_TAKE_A_FOLDER = ("--config-path", "-cp", "--config-dir", "-cd")


def main(argv: Sequence[str] | None = None) -> None:
    arguments = ["", *(sys.argv[1:] if argv is None else argv)]
    keyed = [
        argument if before in _TAKE_A_FOLDER else _keyed(argument)
        for before, argument in pairwise(arguments)
    ]
    execute("torchqst-plan", "plan", _plan, keyed)


def _keyed(argument: str) -> str:
    """With no key, a directory is the run and a file is the target."""
    key, _, value = argument.partition("=")
    if key == "run" and os.path.isdir(os.path.expanduser(value)):
        return quoted("run", value)
    if os.path.isdir(path := os.path.expanduser(argument)):
        return quoted("run", argument)
    return quoted("target", argument) if not value and os.path.isfile(path) else argument


def _plan(command: Command) -> None:
    command.check()
    with long_import():
        from torchqst.cli.commands.plans import plan_all

    plan_all(command)


if __name__ == "__main__":
    main()
