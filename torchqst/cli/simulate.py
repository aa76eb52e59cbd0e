"""The `torchqst-simulate` command."""

import shlex
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchqst import io
from torchqst.cli.config import make_experiment, resolve
from torchqst.cli.paths import CONF
from torchqst.errors import InputError, QSTError
from torchqst.measurement import simulate


@hydra.main(config_path=str(CONF), config_name="simulate", version_base="1.3")
def main(config: DictConfig) -> None:
    try:
        print(_simulate(config))
    except QSTError as error:
        sys.exit(f"torchqst-simulate: {error}")


def _simulate(hydra_config: DictConfig) -> str:
    config = resolve(hydra_config)
    out, state_out = str(config["out"]), config["state_out"]
    for path in (out, state_out):
        if path is not None and Path(str(path)).exists() and not config["overwrite"]:
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=true.")
    state, povm = make_experiment(config)
    io.check_writable(out, povm)
    data = simulate(state, povm, config["shots"], seed=config["seed"])
    io.write_measurements(out, data)
    arguments = [f"data.path={out}"]
    if not out.endswith(".npz"):
        if getattr(povm, "labels", None) is None:
            name = HydraConfig.get().runtime.choices["povm"]
            arguments.append(f"povm={'local_sic' if name == 'auto' else name}")
            arguments += [f"povm.path={config['povm']['path']}"] if "path" in config["povm"] else []
            arguments += [f"d={state.d}"] if state.d != 2 else []
        if config["readout"]["path"] is not None:
            arguments.append(f"readout.path={config['readout']['path']}")
    if state_out is not None:
        io.save_state(str(state_out), state)
        arguments.append(f"target={state_out}")
    return f"wrote     {data}\nfit with  torchqst {shlex.join(arguments)}"


if __name__ == "__main__":
    main()
