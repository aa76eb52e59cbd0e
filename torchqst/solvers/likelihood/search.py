"""The plan of maximum likelihood: choose κ, K and the penalty on held-out shots, then fit all.

A lead is counted in standard errors of the paired held-out difference. A larger model must lead by
one; a smaller one need only tie. docs/solvers.md tells the search in words.
"""

import math
from collections.abc import Iterator

from torchqst import states
from torchqst.errors import InputError, Notice
from torchqst.solvers import notices
from torchqst.solvers.base import Fit, Problem, Scores, Solver
from torchqst.solvers.likelihood.fitting import LikelihoodFit, Size
from torchqst.solvers.likelihood.moves import Fitting, Trials
from torchqst.solvers.likelihood.options import LikelihoodOptions
from torchqst.solvers.schedules import LineSearch
from torchqst.tensor import trains

_KAPPAS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_KRAUS = 32
# Nats gained over the product state a degree of freedom. Noise alone gives 1/2. Below the first
# figure the fit is mostly noise, and above the second a penalty could only bias it.
_WEAK, _STRONG = 3.0, 10.0
_MOST_PENALTY = 4096.0


class SizeSearch(Solver):
    def __init__(self, problem: Problem, options: LikelihoodOptions) -> None:
        super().__init__(problem)
        self.kappa = problem.max_bond and math.isqrt(problem.max_bond)
        self.kraus = None if options.kraus == "auto" else int(options.kraus)
        self.penalty = None if options.penalty == "auto" else float(options.penalty)
        if not options.holdout and None in (self.kappa, self.kraus, self.penalty):
            raise InputError(
                "with solver.holdout=0 nothing can be chosen: give max_bond, solver.kraus and "
                "solver.penalty."
            )
        self.options = options
        self.trials = Trials(problem, options)
        self.chosen: LikelihoodFit | None = None
        self.capped = self.evident = False

    def plan(self) -> Iterator[LikelihoodFit]:
        trials, data = self.trials, self.problem.data
        trials.count, self.chosen, self.evident = 0, None, False
        top = self.kappa or math.isqrt(int(self.options.bond_cap))
        kappa = self.kappa or min(2, top)
        first = self._resized(Size(kappa, self.kraus or 2, self.penalty or 0.0), kappa)
        if trials.held_out is None:
            self.chosen = yield from (
                trials.first(first) if top > 1 else trials.product(first.kraus)
            )
            return
        self.product = yield from trials.product(self.kraus or data.d)
        correlated = None
        if top > 1 and data.n > 1:
            correlated = yield from self._escape((yield from trials.first(first)))
            # Twice the gain that noise gives, and then some, shows correlations by itself.
            freedom = correlated.model.degrees_of_freedom
            self.evident = self._signal(correlated) > 1.25 + 2 / freedom**0.5
        if not self.evident and self.kraus is None:
            self.product = yield from self._shrink_kraus(self.product)
        best = self.product if correlated is None else (yield from self._tune(correlated))
        if self.kappa is None and correlated is not None:
            best = (yield from self._grow(best, top)) if self._correlated(best) else self.product
        self.chosen = best
        full = (data.d * best.size.kraus) ** min(data.n // 2, 16)
        self.capped = self.kappa is None and top == best.size.kappa < full
        yield from trials.on_all_shots(best)

    def _signal(self, trial: LikelihoodFit) -> float:
        return self.trials.gain(trial, self.product) / trial.model.degrees_of_freedom

    def _correlated(self, trial: LikelihoodFit) -> bool:
        """Whether the data clearly prefer a correlated state such as `trial` to the product."""
        return self.evident or self._beats(trial, self.product, notices.SIGNIFICANCE)

    def _beats(self, trial: LikelihoodFit, other: LikelihoodFit, needed: float) -> bool:
        """Whether `trial` has the lead that is needed.

        A few hundred held-out shots may not tell two fits apart. Akaike's criterion on the fitted
        shots then decides, where no penalty spoils its count of parameters.
        """
        lead = self.trials.lead(trial, other)
        added = max(1, trial.model.degrees_of_freedom - other.model.degrees_of_freedom)
        if lead > needed or lead <= -1 or trial.size.penalty or other.size.penalty:
            return lead > needed
        return bool(self.trials.gain(trial, other) > added)

    def _escape(self, trial: LikelihoodFit) -> Fitting:
        """Start once more, on all the shots, if a first fit found no more than noise.

        Weak long-range correlations, as a W state has, can hide in a subset of the shots.
        """
        if self._signal(trial) > 1 or not self.trials.subsets:
            return trial
        again = yield from self.trials.cold(trial.size, subsets=False)
        return again if again.loss < trial.loss else trial

    def _grow(self, best: LikelihoodFit, top: int) -> Fitting:
        """Raise κ while that gains, then see whether the larger fit only left a local minimum."""
        trials, smaller = self.trials, None
        for kappa in sorted({min(kappa, top) for kappa in _KAPPAS}):
            if kappa <= best.size.kappa:
                continue
            if best.model.kappa < best.size.kappa:
                break
            trial = yield from trials.warm(self._resized(best.size, kappa), best, best)
            # A gain on the fitted shots of twice what noise gives deserves a second look.
            added = trial.freedom - best.freedom
            if trials.lead(trial, best) > 1 or trials.gain(trial, best) > added > 0:
                trial = yield from self._tune(trial)
            if not self._beats(trial, best, 1):
                break
            best, smaller = trial, best.size.kappa
        if smaller is not None:
            trial = yield from trials.warm(self._resized(best.size, smaller), best, best)
            if trial.score <= best.score:
                best = yield from self._tune(trial)
        return best

    def _resized(self, size: Size, kappa: int) -> Size:
        """The penalty can vanish only for a site map of full rank, so it comes with a large K."""
        kraus = self._full_kraus(kappa) if size.penalty and self.kraus is None else size.kraus
        return Size(kappa, kraus, size.penalty)

    def _full_kraus(self, kappa: int) -> int:
        """d·κ² Kraus operators give every site map."""
        d = self.problem.data.d
        return min(d * kappa**2, max(_MOST_KRAUS, 4 * d))

    def _tune(self, start: LikelihoodFit) -> Fitting:
        """The best K and penalty at the κ of `start`."""
        if start.size.penalty:
            return start if self.penalty else (yield from self._walk(start, None))
        best = start if self.kraus else (yield from self._shrink_kraus(start))
        signal, is_pure = self._signal(start), best.size.kraus == 1
        if self.penalty is None and signal < (_WEAK if is_pure else _STRONG):
            # 4·d² is the Gaussian prior of a random site map with κ = K = 2.
            size = start.size._replace(penalty=4.0 * self.problem.data.d**2)
            trial = yield from self.trials.warm(self._resized(size, size.kappa), start, best)
            trial = yield from self._walk(trial, best)
            if self.trials.lead(trial, best) > (-2 if signal < _WEAK and not is_pure else 1):
                return trial
        return best if self.kraus or best is not start else (yield from self._raise_kraus(best))

    def _shrink_kraus(self, best: LikelihoodFit) -> Fitting:
        while best.size.kraus > 1:
            size = best.size._replace(kraus=best.size.kraus // 2)
            trial = yield from self.trials.warm(size, best, best)
            # Spare Kraus operators turn noise into mixedness, and half the time win by luck on the
            # held-out shots. They must also gain more on the fitted shots than noise would.
            # With positivity that is at most about 1/3 nat a parameter.
            noise = max(0, best.model.degrees_of_freedom - trial.model.degrees_of_freedom) / 3
            needed = 2 if self.trials.gain(best, trial) < noise + 2 * noise**0.5 else -1
            if self.trials.lead(best, trial) > needed:
                break
            best = trial
        return best

    def _raise_kraus(self, best: LikelihoodFit) -> Fitting:
        most = self._full_kraus(best.size.kappa)
        while best.size.kraus < most:
            size = best.size._replace(kraus=min(most, 2 * best.size.kraus))
            trial = yield from self.trials.warm(size, best, best)
            if self.trials.lead(trial, best) <= 1:
                break
            best = trial
        return best

    def _walk(self, start: LikelihoodFit, unpenalized: LikelihoodFit | None) -> Fitting:
        """Double the penalty until that clearly loses, and if none gained, quarter it.

        Held-out shots are nearly blind to the noise that a penalty removes, so the walk goes on
        across a tie.
        """
        trials, best, trial = self.trials, start, start
        too_strong = unpenalized is not None and trials.lead(unpenalized, start) > 2
        while not too_strong and trial.size.penalty < _MOST_PENALTY:
            stronger = trial.size._replace(penalty=2 * trial.size.penalty)
            trial = yield from trials.warm(stronger, trial, best)
            if trials.lead(trial, best) <= -1:
                break
            # Until the fit clearly beats the product state, more penalty is the safer side.
            if trial.score < best.score or not self._correlated(best):
                best = trial
            if trials.gain(trial, self.product) < 1:
                break
        while best.size.penalty <= start.size.penalty and best.size.penalty >= 4:
            trial = yield from trials.warm(
                best.size._replace(penalty=best.size.penalty / 4), best, best
            )
            if trials.lead(trial, best) <= 1.5:
                break
            best = trial
        return best

    def fit(self) -> Fit:
        trials, data, latest = self.trials, self.problem.data, self.stage
        fits = [stage for stage in self.stages if isinstance(stage, LikelihoodFit)]
        assert isinstance(latest, LikelihoodFit)
        chosen = self.chosen or min(reversed(fits), key=lambda stage: stage.score)
        final = latest if self.chosen else chosen
        mixed = states.maximally_mixed(data.n, data.d).to(self.problem.device)
        stacks = [trains.stack(state.to_train()) for state in (trials.marginals.to_mpo(), mixed)]
        judge = trials.held_out or trials.fitted
        values = [judge.value(train) for train in (chosen.train(), *stacks)]
        scores = Scores("negative log-likelihood a shot", trials.held_out is not None, *values)

        warnings: list[Notice] = []
        if not self.done:
            warnings.append(notices.stopped_early())
        elif not final.converged:
            warnings.append(notices.out_of_iterations(final.max_iterations))
        if self.capped:
            warnings.append(notices.bond_capped(self.options.bond_cap))
        judged = self.chosen is not None and trials.held_out is not None and data.n > 1
        if judged and (chosen.size.kappa == 1 or not self._correlated(chosen)):
            warnings.append(notices.no_better_than_product())
        if not isinstance(self.problem.schedule, LineSearch):
            warnings.append(notices.schedule_unused())
        purification = final.purification()
        return Fit(
            purification.to_mpo(),
            scores,
            {
                "max_bond": final.model.kappa**2,
                "kraus": final.size.kraus,
                "penalty": final.size.penalty,
            },
            warnings,
            purification,
            (chosen.current(), trials.held_out.data) if trials.held_out else None,
        )
