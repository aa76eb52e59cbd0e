"""The `torchqst` command."""

from collections.abc import Sequence

from torchqst.cli.commands.execute import execute
from torchqst.cli.hydra.command import Command


def main(argv: Sequence[str] | None = None) -> None:
    execute("torchqst", "config", _dispatch, argv)


def _dispatch(command: Command) -> None:
    from torchqst.cli.commands.dispatch import dispatch  # not needed for --help

    dispatch(command)


if __name__ == "__main__":
    main()
