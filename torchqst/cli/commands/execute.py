"""What the commands share: answering --help, and ending with one message."""

import os
import sys
from collections.abc import Callable, Sequence

from hydra.core.global_hydra import GlobalHydra

from torchqst.cli.hydra.command import Command
from torchqst.cli.process import print_any_text
from torchqst.cli.run.signals import Interrupted
from torchqst.errors import QSTError


def execute(
    name: str, config_name: str, action: Callable[[Command], None], argv: Sequence[str] | None
) -> None:
    """Run a command. What the user can mend ends it with one message and no traceback."""
    print_any_text()
    try:
        command = Command(name, config_name, argv)
        if not command.inform():
            action(command)
    except QSTError as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"{name}: {error}")
    except (Interrupted, KeyboardInterrupt) as error:
        stop = error if isinstance(error, Interrupted) else Interrupted()
        print(f"{name}: {stop}", file=sys.stderr)
        sys.exit(stop.exit_code)
    finally:
        GlobalHydra.instance().clear()
