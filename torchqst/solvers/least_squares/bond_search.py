"""The plan of PGD and PSGD: larger bonds while held-out shots gain, then all the shots."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from torchqst import states
from torchqst.errors import InputError, Notice
from torchqst.measurement import Counts
from torchqst.randomness import stream
from torchqst.solvers import notices
from torchqst.solvers.base import Fit, Problem, Scores, Solver, kernel_threads
from torchqst.solvers.baselines import product_of_marginals
from torchqst.solvers.group import Group
from torchqst.solvers.initialization import AutoInit, widen
from torchqst.solvers.least_squares.descent import Descent, DescentOptions
from torchqst.solvers.least_squares.loss import LeastSquares
from torchqst.tensor import MPO, trains
from torchqst.tensor.trains import Train

# Squared probabilities of longer chains underflow.
_MOST_QUBITS = 300
# One shot adds an operator of norm 1/M to a step. It must be this many times lighter than ρ.
_SHOT_MARGIN = 10
# The best of many epochs often gains one or two standard errors on held-out shots by luck.
_CLEAR_GAIN = 3.0
# The sum of two shares of a clear gain that counts as one: two thirds each.
_TOGETHER = 4 / 3
# Above this bond, as in the exact projection, it is torch's operations that gain from threads.
_SMALL_BOND = 16


def is_worth_keeping(held_out_gain: float, fitted_gain: float, parameters: int) -> bool:
    """Whether a fit is nearer to the state than the product of the one-site states.

    The gains over that product are in standard errors. Few held-out shots cannot show a clear one,
    and the fitted shots then decide. Fitting p parameters adds as much error as it removes when
    the signal equals their noise, and it then gains √(p/2) standard errors on those shots. Each
    gain counts as a share of what would settle it alone, and two large shares settle it together.
    """
    shares = held_out_gain / _CLEAR_GAIN, fitted_gain / math.sqrt(parameters / 2)
    return max(shares) > 1 or sum(shares) > _TOGETHER


class DescentSolver(Solver):
    def __init__(
        self, problem: Problem, options: DescentOptions, stage_type: type[Descent]
    ) -> None:
        data = problem.data
        if data.n * math.log2(data.d) > _MOST_QUBITS:
            raise InputError(
                f"least squares takes at most {_MOST_QUBITS} qubits, or qudits of that total "
                "dimension, and gains little beyond 20. Use solver=mle."
            )
        if problem.max_bond is None and not options.holdout:
            raise InputError(
                "max_bond=auto needs held-out shots: give max_bond, or solver.holdout."
            )
        if options.projection == "exact":
            # Its Gram matrices couple all rows, so each process does the whole step.
            problem = replace(problem, group=Group())
        super().__init__(problem)
        self.options, self.stage_type = options, stage_type
        parts = problem.split(options.holdout) if options.holdout else (data,)
        self.loss, *rest = (LeastSquares(part, problem.device, problem.group) for part in parts)
        self.held_out = rest[0] if rest else None
        self.chosen: Descent | None = None
        self.capped = False

    def thread_context(self) -> AbstractContextManager[None]:
        problem = self.problem
        if self.options.projection == "exact" or (problem.max_bond or 0) > _SMALL_BOND:
            return super().thread_context()
        return kernel_threads(problem.data, problem.device)

    def plan(self) -> Iterator[Descent]:
        problem, options = self.problem, self.options
        full = max(trains.largest_bonds(problem.data.n, problem.data.d**2, 2**32))
        self.chosen = None
        for bond in self._bonds(full):
            trial = self.stage_type(
                problem,
                options,
                self.loss,
                self.held_out,
                self._start(self.loss.data, bond),
                bond,
                int(options.max_iterations),
            )
            self.chosen = self.chosen or trial
            yield trial
            if trial.improves_on(self.chosen, trial.best, trial.best_excess):
                self.chosen = trial
            elif bond > max(self.chosen.bond, 2):
                break
        assert self.chosen is not None
        best = self.chosen
        self.capped = problem.max_bond is None and options.bond_cap <= best.bond < full
        if self.held_out is not None and problem.schedule.backtracks and best.best_epoch:
            everything = LeastSquares(problem.data, problem.device, problem.group)
            epochs, power = max(2, best.best_epoch // 4), options.power(best.best_epoch - 1)
            yield self.stage_type(
                problem, options, everything, None, best.best, best.bond, epochs, power
            )

    def _bonds(self, full: int) -> list[int]:
        if self.problem.max_bond is not None:
            return [min(self.problem.max_bond, full)]
        top = min(int(self.options.bond_cap), full)
        return sorted({min(2**power, top) for power in range(top.bit_length() + 1)})

    def _start(self, data: Counts, bond: int) -> Train:
        problem = self.problem
        rng = stream(problem.seed, "init", bond)
        state = problem.init.state(data, bond, rng, problem.device)
        train, _ = trains.round_train(state.to_train(), bond)
        if self.options.projection == "tangent":
            train = widen(train, bond, rng)
        return trains.unit_trace(train)

    def _gives_way(self, fit: Descent, product: MPO) -> bool:
        """Whether a default descent should return the product from which it started."""
        problem = self.problem
        if not (
            self.held_out and isinstance(problem.init, AutoInit) and problem.schedule.backtracks
        ):
            return False
        if not fit.best_epoch:
            return True
        cores, plain = trains.stack(fit.best), trains.stack(product.to_train())
        held_out, fitted = (
            (loss.excess(plain) - loss.excess(cores)) / (loss.standard_error(plain, cores) or 1.0)
            for loss in (self.held_out, self.loss)
        )
        parameters = sum(core.numel() - core.shape[2] ** 2 for core in fit.best)
        return not is_worth_keeping(held_out, fitted, parameters)

    def fit(self) -> Fit:
        latest = self.stage
        assert isinstance(latest, Descent)
        assert self.chosen is not None
        data, device = self.problem.data, self.problem.device
        chosen = self.chosen
        if latest.improves_on(chosen, latest.best, latest.best_excess):
            chosen = latest
        final = latest.best if latest.held_out is None else chosen.best
        validated, iterations = chosen.best, chosen.best_epoch
        product = product_of_marginals(self.loss.data, device)
        if self._gives_way(chosen, product):
            final = product_of_marginals(data, device).to_train()
            validated, iterations = product.to_train(), 0
        elif not iterations:
            final = self._start(data, chosen.bond)
        mixed = states.maximally_mixed(data.n, data.d).to(device)
        stacks = [
            trains.stack(train) for train in (validated, product.to_train(), mixed.to_train())
        ]
        judge = self.held_out or self.loss
        excesses = [judge.excess(cores) for cores in stacks]
        scale = judge.energy(stacks[2])

        def beats(baseline: int) -> bool:
            margin = notices.SIGNIFICANCE * judge.standard_error(stacks[0], stacks[baseline])
            return self.held_out is None or excesses[0] + margin < excesses[baseline]

        warnings: list[Notice] = []
        if not self.done:
            warnings.append(notices.stopped_early())
        elif not chosen.converged and self.options.tolerance:
            warnings.append(notices.out_of_iterations(chosen.epochs))
        if self.capped:
            warnings.append(notices.bond_capped(self.options.bond_cap))
        if data.shots * product.norm() < _SHOT_MARGIN:
            warnings.append(
                notices.least_squares_limit("a single shot weighs about as much as the state")
            )
        elif not beats(2):
            warnings.append(notices.least_squares_limit("held-out shots show no gain"))
        if data.n > 1 and not beats(1):
            warnings.append(notices.no_better_than_product())
        scores = Scores(
            "squared residual, relative to the maximally mixed state's",
            self.held_out is not None,
            *((excess - excesses[2]) / scale for excess in excesses),
        )
        return Fit(
            MPO.from_train(final),
            scores,
            {"max_bond": chosen.bond, "iterations": iterations},
            warnings,
            validation=(MPO.from_train(validated), self.held_out.data) if self.held_out else None,
        )
