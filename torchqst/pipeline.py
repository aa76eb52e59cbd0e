"""One reconstruction in three steps: fit, check, estimate.

`reconstruct` calls them in a row. The command has Lightning drive the solver, and then calls the
other two, saving what it has after each.
"""

import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from torchqst import validate
from torchqst.analysis.against_target import AgainstTarget
from torchqst.analysis.checks.consistency import check_counts
from torchqst.analysis.checks.diagnosis import diagnose, one_of_each
from torchqst.analysis.checks.goodness_of_fit import goodness_of_fit
from torchqst.analysis.comparison import ErrorMonitor
from torchqst.analysis.direct.local import compare_locally
from torchqst.analysis.evidence import Evidence
from torchqst.analysis.intervals.error_bars import FAILED, SPLITS, undetermined
from torchqst.analysis.intervals.estimate import point_estimate
from torchqst.analysis.quantities import Observables, Quantity, parse_observables
from torchqst.analysis.target import DENSE_DIMENSION, check_target, on_chain
from torchqst.correlations.ordering import THOROUGH, find_order, in_order
from torchqst.errors import DivergenceError, InputError, Notice
from torchqst.measurement import Counts
from torchqst.progress import progress_bar
from torchqst.result import Result
from torchqst.solvers import MLE
from torchqst.solvers.base import Fit, Method, Problem, Solver, kernel_threads
from torchqst.solvers.initialization import GivenInit, TargetInit
from torchqst.states.arrays import State
from torchqst.tensor import MPO, PurifiedMPO
from torchqst.tensor.mpo import check_order

_FEWEST_SHOTS = 50
# The warnings after which a split into a pure state and noise would mean nothing.
_NOISE_IS_OPEN = {*FAILED, "incomplete_settings", "target_fits_better"}


def check_splits(name: str, splits: object) -> int:
    return validate.integer(name, splits, minimum=2, maximum=1000)


@dataclass
class Solved:
    """A solver's fit, what each of its epochs logged, and the time that they took."""

    fit: Fit
    history: list[dict[str, float]]
    seconds: float
    #: The fit beside the target, once that is checked.
    against: AgainstTarget | None = None


@dataclass(frozen=True)
class Pipeline:
    """What was asked for, checked. The target stands beside the problem: no solver sees it."""

    #: The counts as given. Those of `problem` have site `order[k]` in column k.
    data: Counts
    order: list[int]
    problem: Problem
    method: Method
    #: On the same chain.
    target: State | None
    quantities: dict[str, Quantity]
    intervals: bool
    splits: int
    #: Whether to draw progress bars.
    progress: bool
    #: What was noticed in the input.
    notices: list[Notice]

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method,
        *,
        order: str | Iterable[int] = "given",
        target: State | None = None,
        observables: Observables = None,
        intervals: bool = True,
        splits: int = SPLITS,
        progress: bool = False,
        notices: Iterable[Notice] = (),
    ) -> "Pipeline":
        data, init = problem.data, problem.init
        if target is not None:
            check_target(target, data)
        sites = _chain(data, order, problem.seed)
        if target is not None:
            target = on_chain(target, sites, "the target")
        if isinstance(init, TargetInit):
            if target is None:
                raise InputError("init=target needs a target.")
            init = GivenInit(type(target)(target.cores), is_target=True)
        elif isinstance(init, GivenInit) and init.start.n == data.n:
            start = on_chain(init.start, sites, "the initial state")
            init = replace(init, start=type(start)(start.cores))
        return cls(
            data,
            sites,
            replace(problem, data=in_order(data, sites), init=init),
            method,
            target,
            parse_observables(observables, sites, data.d),
            intervals,
            splits,
            progress,
            [*check_counts(data), *notices],
        )

    def run(self) -> Result:
        solved = self.fit()
        return self.estimate(self.check(solved), solved)

    def _analysis_threads(self) -> AbstractContextManager[None]:
        """Torch's threads gain on a short chain's dense matrices, but lose on small cores."""
        data = self.problem.data
        is_long = data.d ** min(data.n, 64) > DENSE_DIMENSION
        return kernel_threads(data, self.problem.device) if is_long else nullcontext()

    def fit(self) -> Solved:
        """Run the solver to its end."""
        target, history = self.target, []
        monitor = None if target is None else ErrorMonitor(target.to(self.problem.device))
        started = time.perf_counter()
        solver = self.method.start(self.problem)
        with solver.thread_context(), progress_bar(self.progress, unit=" epochs") as bar:
            while not solver.done:
                stage = solver.stage
                bar.set_description(stage.label, refresh=False)
                metrics = solver.run_epoch()
                history.append(metrics | (monitor(stage.current_train()) if monitor else {}))
                bar.update()
        return self.solved(solver, history, time.perf_counter() - started)

    def solved(self, solver: Solver, history: list[dict[str, float]], seconds: float) -> Solved:
        """The solver's fit, with the sites under their own numbers again."""
        with solver.thread_context():
            fit = solver.fit()
        purification, noise, order = fit.purification, fit.noise, self.order
        if noise is not None:
            rates = [noise.error_rates[place] for place in np.argsort(order)]
            pure = PurifiedMPO(noise.pure_state.cores, order=order)
            noise = replace(noise, error_rates=rates, pure_state=pure)
        fit = replace(
            fit,
            state=MPO(fit.state.cores, order=order),
            purification=purification and PurifiedMPO(purification.cores, order=order),
            noise=noise,
        )
        return Solved(fit, history, seconds)

    def check(self, solved: Solved) -> Result:
        """The fit beside the counts and the target, with its warnings but no error bars."""
        with self._analysis_threads():
            return self._checked(solved)

    def _checked(self, solved: Solved) -> Result:
        started, problem, fit = time.perf_counter(), self.problem, solved.fit
        test = goodness_of_fit(fit, problem.data, self.order, problem.seed)
        found = [*self.notices, *diagnose(problem, fit, test)]
        if self.target is not None:
            solved.against = AgainstTarget.of(self.target, fit, problem)
            found += solved.against.notices
        warnings = one_of_each(found)
        return Result(
            state=fit.state,
            purification=fit.purification,
            data=self.data,
            solver=self.method.name,
            choices=fit.choices,
            scores=fit.scores,
            target=solved.against.comparison if solved.against else None,
            warnings=warnings,
            seconds=solved.seconds,
            history=solved.history,
            observables={
                name: point_estimate(quantity, fit.state, self.data)
                for name, quantity in self.quantities.items()
            },
            goodness_of_fit=test,
            direct=compare_locally(fit.state, problem.data),
            analysis_seconds=time.perf_counter() - started,
            search=fit.search,
            noise=None if _NOISE_IS_OPEN & {w.code for w in warnings} else fit.noise,
            started_from_target=getattr(problem.init, "is_target", False),
            _evidence=Evidence(
                problem,
                fit,
                self.target,
                [warning.code for warning in warnings],
                problem.max_bond is not None or _is_restricted(self.method),
            ),
        )

    def estimate(self, result: Result, solved: Solved) -> Result:
        """`result` with its error bars, and the warning `undetermined` if they call for it."""
        if not self.intervals:
            return result
        if self.problem.data.shots < _FEWEST_SHOTS:
            return _without_intervals(result, f"they need at least {_FEWEST_SHOTS} shots.")
        started = time.perf_counter()
        try:
            with self._analysis_threads():
                result = self._with_intervals(result, solved)
        except DivergenceError as error:
            return _without_intervals(result, f"a refit failed: {error}")
        return replace(
            result, analysis_seconds=result.analysis_seconds + time.perf_counter() - started
        )

    def _with_intervals(self, result: Result, solved: Solved) -> Result:
        assert result._evidence is not None
        evidence, against = replace(result._evidence, splits=self.splits), solved.against
        uncertainty = evidence.refit(against.rival if against else None, progress=self.progress)
        fidelity, notices = None, []
        if against is not None:
            against, uncertainty = against.with_interval(uncertainty)
            fidelity, notices = against.fidelity, against.notices
        purities = uncertainty.purities()
        observables = {
            name: uncertainty.complete(self.quantities[name], estimate)
            for name, estimate in result.observables.items()
        }
        named = {"the fidelity": fidelity, "the purity": purities[-1], **observables}
        notices = [*notices, undetermined(named, uncertainty.refits is not None)]
        return replace(
            result,
            target=against.comparison if against else None,
            warnings=one_of_each([*result.warnings, *notices]),
            noise=None if any(notices) else result.noise,
            observables=observables,
            purity_intervals=[purity.interval for purity in purities if purity.interval],
            _evidence=replace(evidence, found=uncertainty),
        )


def _is_restricted(method: Method) -> bool:
    """Whether it may miss a state that the default would find. A limit of time is to be kept."""
    return not isinstance(method, MLE) or (method != MLE() and method.max_seconds is None)


def _chain(data: Counts, order: str | Iterable[int], seed: int) -> list[int]:
    """The sites along the chain."""
    if (
        isinstance(order, str)
        and validate.choice("order, unless a list,", order, ("given", "auto")) == "given"
    ):
        return list(range(data.n))
    if (local := data.povm.local) is None:
        raise InputError(f"order cannot be changed for {data.povm.name}, which is not local.")
    if isinstance(order, str):
        return find_order(data, local, seed, THOROUGH).order
    return check_order(order, data.n)


def _without_intervals(result: Result, reason: str) -> Result:
    notice = Notice("no_intervals", f"There are no error bars: {reason}")
    return replace(result, warnings=[*result.warnings, notice])
