"""Solvers run without the analysis that follows them."""

from hydra import compose, initialize_config_dir

import torchqst as qst
from torchqst.api import make_problem
from torchqst.cli import config
from torchqst.cli.hydra.paths import CONF


def sic_shots(state, shots, seed=0):
    return qst.simulate(state, qst.povms.local_sic(state.n, state.d), shots, seed=seed)


def finish(solver):
    while not solver.done:
        solver.run_epoch()
    return solver.fit()


def fit(data, method, **options):
    return finish(method.start(make_problem(data, **options)))


def codes(result):
    return {warning.code for warning in result.warnings}


def configured(*overrides):
    """The solver that `torchqst` starts with these overrides, and the simulated state."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        settings = config.resolve(compose("config", list(overrides)))
    data, truth = config.load_counts(settings)
    problem = make_problem(
        data,
        max_bond=settings["max_bond"],
        seed=settings["seed"],
        init=config.build(settings, "init", d=data.d),
        schedule=config.build(settings, "schedule"),
    )
    return config.build(settings, "solver").start(problem), truth
