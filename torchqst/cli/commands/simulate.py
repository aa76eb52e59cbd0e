"""The `torchqst-simulate` command."""

from collections.abc import Sequence

from torchqst.cli.commands.execute import execute
from torchqst.cli.hydra.command import Command
from torchqst.cli.process import long_import


def main(argv: Sequence[str] | None = None) -> None:
    execute("torchqst-simulate", "simulate", _simulate, argv)


def _simulate(command: Command) -> None:
    command.check()
    with long_import():
        from torchqst.cli.commands.simulations import simulate_all

    simulate_all(command)


if __name__ == "__main__":
    main()
