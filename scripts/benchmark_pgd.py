"""The cost of least squares. docs/speed.md has the tables."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from benchmarking.sections import run_sections
from benchmarking.timing import header, in_own_process, row, side_by_side, timed_fit
from paper_figures.runs import Runner

import torchqst as qst
from torchqst.api import make_problem
from torchqst.tensor import trains

# The NumPy reference of the tests. It applies the POVM site by site, in O(n·4^n).
DENSE = runpy.run_path(str(Path(__file__).parents[1] / "tests/dense.py"))


def _shots(n: int, shots: int) -> qst.Counts:
    return qst.simulate(qst.states.random_mpdo(n), qst.povms.local_sic(n), shots)


def _iteration(data: qst.Counts) -> Callable[[], None]:
    """The third epoch of default PGD, line search and held-out loss included, again and again."""
    solver = qst.PGD().start(make_problem(data, max_bond=4))
    for _ in range(2):
        solver.run_epoch()
    stage = solver.stage
    saved = stage.state_dict()

    def job() -> None:
        stage.load_state_dict(saved)
        stage.step(())
        stage.end_epoch()

    return job


def dense() -> None:
    """One iteration at M = 3000 and bond 4, against dense NumPy."""
    header("n", "dense, ms", "torchqst, ms", "ratio")
    for n in (8, 10, 12):
        data, rho = _shots(n, 3000), DENSE["matrix"](qst.states.random_mpdo(n, seed=1))
        step = partial(DENSE["pgd_step"], rho, DENSE["frequencies"](data), 2.0**n * 5 / 8, 4)
        slow, fast = side_by_side(step, _iteration(data), rounds=3)
        row(n, round(1e3 * slow), 1e3 * fast, slow / fast)


def length() -> None:
    """One iteration at M = 3000 and bond 4, against the number of qubits."""
    sizes = (10, 15, 20, 25, 30)
    times = side_by_side(*(_iteration(_shots(n, 3000)) for n in sizes), rounds=25)
    header("n", "ms", "ms a qubit")
    for n, taken in zip(sizes, times, strict=True):
        row(n, 1e3 * taken, 1e3 * taken / n)


def kernel() -> None:
    """Probabilities and their adjoint at n = 20, M = 30,000, against a naive batched product."""
    data = _shots(20, 30_000)
    rows = data.povm.rows(data.setting, data.outcomes, torch.device("cpu"))
    codes = torch.from_numpy(data.outcomes).long()
    vectors = torch.from_numpy(data.povm.vectors[0, 0])
    weights = torch.from_numpy(data.counts / data.shots)

    def naive(cores: torch.Tensor) -> None:
        cores = cores.clone().requires_grad_()
        vector = torch.eye(1, cores.shape[1], dtype=cores.dtype).expand(len(codes), 1, -1)
        for core, column in zip(cores, codes.T, strict=True):
            vector = vector @ torch.einsum("em,amb->eab", vectors, core).index_select(0, column)
        (weights @ vector[:, 0, 0]).backward()

    def tuned(cores: torch.Tensor) -> None:
        rows.values(cores)
        rows.adjoint(cores, cores, weights)

    header("bond", "naive, ms", "kernel, ms", "ratio")
    for bond in (4, 16):
        cores = trains.stack(qst.states.random_mpdo(20, bond=bond).to_train())
        slow, fast = side_by_side(partial(naive, cores), partial(tuned, cores), rounds=3)
        row(bond, round(1e3 * slow), 1e3 * fast, slow / fast)


def _twenty_qubits() -> tuple[float, float, float]:
    truth = qst.states.random_mpdo(20)
    fit, taken = timed_fit(_shots(20, 30_000), qst.PGD(), max_bond=4)
    mixed = qst.states.maximally_mixed(20)
    return fit.state.relative_error(truth), mixed.relative_error(truth), taken


def reach() -> None:
    """Whole fits at bond 4."""
    header("fit", "relative error", "of the maximally mixed state", "seconds", "peak GB")
    figures, peak = in_own_process(_twenty_qubits)
    row("pgd, n = 20, M = 30,000", *figures, peak)
    run, peak = in_own_process(Runner(None), "experiment=paper_psgd", {"n": 14})
    row("paper_psgd, n = 14, M = 3000", run["fit"], run["mixed"], run["seconds"], peak)


if __name__ == "__main__":
    run_sections(__doc__, dense, length, kernel, reach)
