"""The plan of maximum likelihood."""

import math
from collections.abc import Generator, Iterator
from typing import TypeAlias

from torchqst import states
from torchqst.errors import InputError
from torchqst.randomness import stream
from torchqst.solvers import notices
from torchqst.solvers.ascent import Ascent, Size
from torchqst.solvers.base import Fit, Problem, Scores, Solver
from torchqst.solvers.baselines import product_of_marginals
from torchqst.solvers.initialization import AutoInit
from torchqst.solvers.isometry import Isometries
from torchqst.solvers.likelihood import Likelihood
from torchqst.solvers.mle import MLE
from torchqst.solvers.purify import purify, purify_product
from torchqst.tensor import PurifiedMPO, trains

Trials: TypeAlias = Generator[Ascent, None, Ascent]


class SizeSearch(Solver):
    def __init__(self, problem: Problem, options: MLE) -> None:
        super().__init__(problem)
        self.options = options
        if not options.holdout and (
            problem.max_bond is None or "auto" in (options.kraus, options.penalty)
        ):
            raise InputError(
                "with solver.holdout=0 nothing can be chosen: give max_bond, solver.kraus and solver.penalty."
            )
        parts = problem.split(options.holdout) if options.holdout else (problem.data,)
        self.likelihood, *rest = (self._likelihood(part) for part in parts)
        self.held_out = rest[0] if rest else None
        self.product = purify_product(product_of_marginals(self.likelihood.data, problem.device))
        self.best = None

    def _likelihood(self, data):
        return Likelihood(data, self.problem.device, self.problem.group, self.options.precision)

    def _trial(self, size, start, noise=0.1, rival=math.inf, likelihood=None, loose=3):
        data = self.problem.data
        model = Isometries(data.n, data.d, size.kappa, size.kraus, self.problem.device)
        x = model.parameters(start, noise, stream(self.problem.seed, "trial", len(self.stages)))
        stage = Ascent(
            size,
            model,
            x,
            likelihood or self.likelihood,
            None if likelihood else self.held_out,
            tolerance=loose * self.options.tolerance,
            max_iterations=self.options.max_iterations,
            rival=rival,
        )
        yield stage
        return stage

    def plan(self) -> Iterator[Ascent]:
        problem, o = self.problem, self.options
        d = problem.data.d
        fixed = problem.max_bond and math.isqrt(problem.max_bond)
        kraus = 2 if o.kraus == "auto" else o.kraus
        penalty = 0.0 if o.penalty == "auto" else o.penalty
        start = self.product
        if not isinstance(problem.init, AutoInit):
            rng = stream(problem.seed, "init")
            start = problem.init.state(self.likelihood.data, (fixed or 2) ** 2, rng, problem.device)
            if not isinstance(start, PurifiedMPO):
                start = purify(start, fixed or 2, kraus, rng)
        best = None
        for kappa in [fixed] if fixed else [2, 3, 4, 6, 8, 12, 16]:
            if best is None:
                t = yield from self._trial(Size(kappa, kraus, penalty), start, 0.5)
            else:
                t = yield from self._trial(
                    best.size._replace(kappa=kappa), best.purification(), rival=best.score
                )
                if t.score >= best.score:
                    break
            self.best = best = t
            moves = []
            if o.kraus == "auto":
                moves += [
                    lambda s: s._replace(kraus=s.kraus // 2),
                    lambda s: s._replace(kraus=s.kraus * 2),
                ]
            if o.penalty == "auto":
                moves += [
                    lambda s: s._replace(
                        penalty=max(4, 4 * s.penalty),
                        kraus=max(s.kraus, 4) if o.kraus == "auto" else s.kraus,
                    )
                ]
            for move in moves:
                while 1 <= (size := move(best.size)).kraus <= 8 and size.penalty < 2000:
                    t = yield from self._trial(size, best.purification(), rival=best.score)
                    if t.score >= best.score:
                        break
                    self.best = best = t
            if kappa >= d ** (problem.data.n // 2) and best.size.kraus == 1:
                break
        if self.held_out:
            yield from self._trial(
                best.size, best.purification(), likelihood=self._likelihood(problem.data), loose=1
            )

    def fit(self) -> Fit:
        data = self.problem.data
        best = self.best or self.stage
        final = self.stage if self.done else best
        judge = self.held_out or self.likelihood
        mixed = states.maximally_mixed(data.n, data.d).to(self.problem.device)
        stacks = [
            best.train(),
            trains.stack(self.product.to_mpo().to_train()),
            trains.stack(mixed.to_train()),
        ]
        values = [judge.value(s) for s in stacks]
        warnings = [] if self.done else [notices.stopped_early()]
        if self.held_out and values[0] + 2 * judge.standard_error(*stacks[:2]) > values[1]:
            warnings.append(notices.no_better_than_product())
        purification = final.purification()
        return Fit(
            purification.to_mpo(),
            Scores("negative log-likelihood a shot", self.held_out is not None, *values),
            {
                "max_bond": final.model.kappa**2,
                "kraus": final.size.kraus,
                "penalty": final.size.penalty,
            },
            warnings,
            purification,
            (best.current(), self.held_out.data) if self.held_out else None,
        )
