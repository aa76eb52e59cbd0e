"""The `torchqst` command."""

from collections.abc import Sequence

from torchqst.cli.command import Command, execute


def main(argv: Sequence[str] | None = None) -> None:
    execute("torchqst", "config", _dispatch, argv)


def _dispatch(command: Command) -> None:
    from torchqst.cli.dispatch import dispatch  # not needed for --help

    dispatch(command)


if __name__ == "__main__":
    main()
