"""The `torchqst` command."""

import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchqst.cli.config import resolve
from torchqst.cli.paths import CONF
from torchqst.cli.run import run
from torchqst.errors import QSTError


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    directory = Path(HydraConfig.get().runtime.output_dir)
    try:
        result = run(resolve(config), directory)
    except QSTError as error:
        sys.exit(f"torchqst: {error}")
    print(f"{result}\nfiles     {directory}")


if __name__ == "__main__":
    main()
