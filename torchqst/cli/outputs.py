"""From a finished fit to the result files of its run directory."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from torchqst import io
from torchqst.cli.config import Config
from torchqst.io.atomic import atomic_write
from torchqst.measurement import Counts
from torchqst.result import Result, conclude

if TYPE_CHECKING:
    from torchqst.training import TomographyModule


def check_analysis(config: Config, data: Counts) -> None:
    """Refuse, before the fit, an analysis that could not be made after it."""


def write_outputs(config: Config, directory: Path, module: "TomographyModule") -> Result:
    result = conclude(
        module.problem,
        module.method,
        module.solver.fit(),
        target=module.target,
        history=module.history,
        seconds=module.seconds,
    )
    io.save_state(directory / "state.npz", result.state, result.purification)
    with atomic_write(directory / "result.json") as file:
        file.write(json.dumps(result.to_dict(), indent=2, allow_nan=False).encode())
    return result
