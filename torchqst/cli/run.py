"""One reconstruction, from its config to its run directory."""

from pathlib import Path

from omegaconf import OmegaConf

from torchqst.api import make_problem
from torchqst.cli.config import Config, build, load_data
from torchqst.cli.outputs import check_analysis, write_outputs
from torchqst.io.atomic import atomic_write
from torchqst.result import Result


def run(config: Config, directory: Path) -> Result:
    method = build(config, "solver")
    schedule = build(config, "schedule")
    data, target = load_data(config)
    problem = make_problem(
        data,
        max_bond=config["max_bond"],
        seed=config["seed"],
        init=build(config, "init", d=data.d),
        schedule=schedule,
    )
    check_analysis(config, data)
    # Lightning takes seconds to import, so bad input is refused first.
    from torchqst.training import SolverDataModule, TomographyModule
    from torchqst.training.trainer import make_trainer, silence_lightning

    silence_lightning()
    module = TomographyModule(problem, method, target=target)
    with atomic_write(directory / "config.yaml") as file:
        file.write(OmegaConf.to_yaml(config).encode())
    trainer = make_trainer(directory, **config["trainer"])
    trainer.fit(module, datamodule=SolverDataModule(module))
    return write_outputs(config, directory, module)
