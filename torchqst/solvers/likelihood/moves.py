"""Single fits of maximum likelihood, and their comparison on held-out shots.

The methods that fit are generators: they yield their stages and return the last one finished.
"""

import math
from collections.abc import Generator
from functools import cached_property
from typing import TypeAlias

from torchqst.measurement import Counts
from torchqst.randomness import stream
from torchqst.solvers.base import Problem
from torchqst.solvers.baselines import product_of_marginals
from torchqst.solvers.initialization import AutoInit
from torchqst.solvers.likelihood.fitting import LikelihoodFit, Size
from torchqst.solvers.likelihood.models import Purification
from torchqst.solvers.likelihood.objectives import Likelihood
from torchqst.solvers.likelihood.options import LikelihoodOptions
from torchqst.solvers.likelihood.purify import purify, purify_product
from torchqst.tensor import PurifiedMPO, trains

Fitting: TypeAlias = Generator[LikelihoodFit, None, LikelihoodFit]

# Multiples of the tolerance: for a fit that is only compared, one that is only a start, and a start
# that has found the correlations already, so that it has no plateau left to cross.
_TRIAL, _ROUGH, _PASSING = 2.5, 10.0, 100.0
# Nats gained over the product state a degree of freedom that count as found. Noise gives 1/2.
_FOUND = 2.0
# The size of new entries, when a fit starts from a product state and when it grows.
_COLD, _WARM = 0.5, 0.1
_FEWEST_SHOTS = 2000


class Trials:
    """Fits to the shots that are not held out."""

    def __init__(self, problem: Problem, options: LikelihoodOptions) -> None:
        self.problem, self.options = problem, options
        parts = problem.split(options.holdout) if options.holdout else (problem.data,)
        self.fitted, *rest = (self._likelihood(part) for part in parts)
        self.held_out = rest[0] if rest else None
        self.count = 0

    @cached_property
    def marginals(self) -> PurifiedMPO:
        """The product of the one-site states."""
        return purify_product(product_of_marginals(self.fitted.data, self.problem.device))

    def _likelihood(self, data: Counts) -> Likelihood:
        return Likelihood(data, self.problem.device, self.problem.group, self.options.precision)

    def _run(
        self,
        size: Size,
        start: PurifiedMPO,
        likelihood: Likelihood,
        looseness: float,
        noise: float = _WARM,
        rival: float = math.inf,
    ) -> Fitting:
        problem, options = self.problem, self.options
        model = Purification(problem.data.n, problem.data.d, size.kappa, size.kraus, problem.device)
        self.count += 1
        stage = LikelihoodFit(
            size,
            model,
            model.parameters(start, noise, stream(problem.seed, "trial", self.count)),
            likelihood,
            self.held_out if likelihood is self.fitted else None,
            tolerance=looseness * options.tolerance,
            max_iterations=int(options.max_iterations),
            rival=rival,
        )
        yield stage
        return stage

    def warm(self, size: Size, start: LikelihoodFit, rival: LikelihoodFit | None = None) -> Fitting:
        """A fit from an earlier one. It gives up once it is behind `rival` and falling back."""
        score = rival.score if rival else math.inf
        looseness = _TRIAL if self.held_out else 1
        return self._run(size, start.purification(), self.fitted, looseness, rival=score)

    def product(self, kraus: int) -> Fitting:
        return self._run(Size(1, kraus, 0.0), self.marginals, self.fitted, 1)

    def first(self, size: Size) -> Fitting:
        """A fit from the problem's `init`, or else from scratch."""
        problem = self.problem
        if isinstance(problem.init, AutoInit):
            return (yield from self.cold(size))
        rng = stream(problem.seed, "init")
        start = problem.init.state(self.fitted.data, size.kappa**2, rng, problem.device)
        if not isinstance(start, PurifiedMPO):
            start = purify(start, size.kappa, size.kraus, rng)
        return (yield from self._run(size, start, self.fitted, _TRIAL if self.held_out else 1))

    def cold(self, size: Size, *, subsets: bool = True) -> Fitting:
        """A fit from the product state with random correlations.

        It begins on few shots, which are cheap, and with Kraus dimension 2: a pure state has
        local minima that a mixed one walks out of, and a larger dimension wanders for longer.
        """
        rough = size if size.penalty else size._replace(kraus=2)
        ladder = [self._likelihood(part) for part in self.subsets] if subsets else []
        if rough != size:
            ladder.append(self.fitted)
        start, noise, looseness = self.marginals, _COLD, _ROUGH
        product = trains.stack(self.marginals.to_mpo().to_train())
        for likelihood in ladder:
            share = likelihood.data.shots / self.fitted.data.shots
            scaled = rough._replace(penalty=rough.penalty * share)
            stage = yield from self._run(scaled, start, likelihood, looseness, noise)
            gain = (likelihood.value(product) - stage.loss) * likelihood.data.shots
            found = gain > _FOUND * stage.model.degrees_of_freedom
            start, noise, looseness = stage.purification(), _WARM, _PASSING if found else _ROUGH
        return (
            yield from self._run(size, start, self.fitted, _TRIAL if self.held_out else 1, noise)
        )

    @cached_property
    def subsets(self) -> list[Counts]:
        """Growing parts of the shots, each with under half the distinct rows of the next."""
        rng = stream(self.problem.seed, "subsets")
        parts = [self.fitted.data]
        while parts[0].shots >= 4 * _FEWEST_SHOTS:
            part = parts[0].split(0.25, rng)[1]
            if 2 * len(part) > len(parts[0]):
                break
            parts.insert(0, part)
        return parts[:-1]

    def on_all_shots(self, chosen: LikelihoodFit) -> Fitting:
        everything = self._likelihood(self.problem.data)
        return self._run(chosen.size, chosen.purification(), everything, 1)

    def lead(self, trial: LikelihoodFit, other: LikelihoodFit) -> float:
        """By how many standard errors `trial` predicts the held-out shots better than `other`."""
        assert self.held_out is not None
        error = self.held_out.standard_error(trial.train(), other.train())
        # Two fits of nearly one state can differ steadily by a fraction of a nat: that is no lead.
        return (other.score - trial.score) / max(error, 1 / self.held_out.data.shots)

    def gain(self, trial: LikelihoodFit, other: LikelihoodFit) -> float:
        """The nats by which `trial` fits the fitted shots better than `other`."""
        return (other.loss - trial.loss) * self.fitted.data.shots
