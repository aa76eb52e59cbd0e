"""The paper's experiments against dense NumPy, iterate for iterate."""

import numpy as np
import pytest

from tests import dense
from tests.solvers.support import configured


@pytest.mark.parametrize(
    ("n", "bond", "init", "mu0", "iterations"),
    [
        (2, 4, "random", 5 / 8, 100),
        (4, 1, "random", 5 / 4, 100),
        (4, 1, "spectral", 5 / 8, 100),
        (5, 4, "spectral", 5 / 16, 40),
        (7, 4, "random", 5 / 8, 25),
    ],
)
def test_pgd_follows_the_dense_iteration(n, bond, init, mu0, iterations):
    solver, _ = configured("experiment=paper_pgd", f"n={n}", f"max_bond={bond}", f"init={init}")
    observed = dense.frequencies(solver.problem.data)
    rho = start = dense.matrix(solver.stage.current())
    if init == "spectral":
        spectral = dense.tt_svd(dense.adjoint(observed, [dense.SIC] * n), bond)
        assert dense.relative_error(rho, spectral / np.trace(spectral)) < 1e-8
    for iteration in range(iterations):
        rho = dense.pgd_step(rho, observed, mu0 * 2**n * 0.9**iteration, bond)
        solver.run_epoch()
        assert dense.relative_error(dense.matrix(solver.stage.current()), rho) < 1e-8
    assert dense.relative_error(start, rho) > 0.01
    assert solver.done == (iterations == 100)


@pytest.mark.parametrize(("init", "first_step"), [("random", 5 / 4 * 2**6), ("spectral", 10)])
def test_psgd_follows_the_dense_iteration(init, first_step):
    solver, _ = configured("experiment=paper_psgd", "n=6", f"init={init}")
    observed = dense.frequencies(solver.problem.data)
    rho = dense.matrix(solver.stage.current())
    for epoch in range(2):
        visits = np.zeros_like(observed)
        for batch in solver.batches():
            chosen = np.zeros_like(observed)
            chosen[tuple(batch.outcomes.T)] = 1
            assert chosen.sum() == 32
            visits += chosen
            rho = dense.pgd_step(rho, observed, first_step * 0.9**epoch, 4, chosen)
            solver.step(batch)
        solver.end_epoch()
        assert visits.sum() == 640 * 6
        assert visits.max() == visits[observed > 0].min() == 1
        assert dense.relative_error(dense.matrix(solver.stage.current()), rho) < 1e-8


def test_psgd_runs_the_papers_largest_chain():
    solver, truth = configured("experiment=paper_psgd", "n=14")
    before = solver.stage.current().relative_error(truth)
    solver.run_epoch()
    assert solver.stage.current().relative_error(truth) < before
