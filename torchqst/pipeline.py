"""One reconstruction in three steps: fit, check, estimate.

`reconstruct` calls them in a row. The command has Lightning drive the solver, and then calls the
other two, saving what it has after each.
"""

import time
from dataclasses import dataclass, field, replace

from torchqst import validate
from torchqst.analysis.checks.diagnosis import diagnose
from torchqst.analysis.checks.goodness_of_fit import goodness_of_fit
from torchqst.analysis.comparison import ErrorMonitor, compare
from torchqst.analysis.direct.local import compare_locally
from torchqst.analysis.intervals.uncertainty import Uncertainty, point_estimate
from torchqst.analysis.quantities import Quantity
from torchqst.errors import DivergenceError, Notice
from torchqst.result import Result
from torchqst.solvers.base import Fit, Method, Problem
from torchqst.tensor import MPO

SPLITS = 8
_FEWEST_SHOTS = 50
# The solver's warnings after which its fit is no start for the error bars.
_DISTRUSTED = {"bond_too_small", "poor_fit", "not_converged"}


def check_splits(name: str, splits: object) -> int:
    return validate.integer(name, splits, minimum=2, maximum=1000)


@dataclass(frozen=True)
class Solved:
    """A solver's fit, what each of its epochs logged, and the time that they took."""

    fit: Fit
    history: list[dict[str, float]]
    seconds: float


@dataclass(frozen=True)
class Pipeline:
    """What was asked for, checked. The target stands beside the problem: no solver sees it."""

    problem: Problem
    method: Method
    target: MPO | None = None
    quantities: dict[str, Quantity] = field(default_factory=dict)
    intervals: bool = True
    splits: int = SPLITS
    #: Whether to draw progress bars.
    progress: bool = False

    def run(self) -> Result:
        solved = self.fit()
        return self.estimate(self.check(solved), solved)

    def fit(self) -> Solved:
        """Run the solver to its end."""
        target, history = self.target, []
        monitor = None if target is None else ErrorMonitor(target.to(self.problem.device))
        started = time.perf_counter()
        solver = self.method.start(self.problem)
        while not solver.done:
            stage = solver.stage
            history.append(solver.run_epoch() | (monitor(stage.current()) if monitor else {}))
        return Solved(solver.fit(), history, time.perf_counter() - started)

    def check(self, solved: Solved) -> Result:
        """The fit beside the counts and the target, with its warnings but no error bars."""
        started, data, fit = time.perf_counter(), self.problem.data, solved.fit
        test, comparison = goodness_of_fit(fit, data), None
        if self.target is not None:
            comparison = compare(
                fit.state, self.target, data, positive=fit.purification is not None
            )
        return Result(
            state=fit.state,
            purification=fit.purification,
            data=data,
            solver=self.method.name,
            choices=fit.choices,
            scores=fit.scores,
            target=comparison,
            warnings=diagnose(self.problem, fit, test),
            seconds=solved.seconds,
            history=solved.history,
            observables={
                name: point_estimate(quantity, fit.state, data)
                for name, quantity in self.quantities.items()
            },
            goodness_of_fit=test,
            direct=compare_locally(fit.state, data),
            analysis_seconds=time.perf_counter() - started,
        )

    def estimate(self, result: Result, solved: Solved) -> Result:
        """`result` with its error bars, and the warning `undetermined` if they call for it."""
        if not self.intervals:
            return result
        started, fit = time.perf_counter(), solved.fit
        if self.problem.data.shots < _FEWEST_SHOTS:
            return _without_intervals(result, f"they need at least {_FEWEST_SHOTS} shots.")
        trusted = not _DISTRUSTED & {warning.code for warning in result.warnings}
        comparison, fidelity = result.target, None
        try:
            uncertainty = Uncertainty(
                self.problem, fit, trusted=trusted, splits=self.splits, progress=self.progress
            )
            purities = uncertainty.purities(fit.state)
            if self.target is not None and comparison is not None:
                fidelity = uncertainty.fidelity(self.target, comparison.fidelity)
                comparison = replace(
                    comparison, fidelity_interval=fidelity.interval if fidelity else None
                )
            observables = {
                name: uncertainty.complete(self.quantities[name], estimate)
                for name, estimate in result.observables.items()
            }
        except DivergenceError as error:
            return _without_intervals(result, f"a refit failed: {error}")
        named = {"the fidelity": fidelity, "the purity": purities[-1]}
        open_ends = [
            f"{name} ({found.interval[0]:.2g} to {found.interval[1]:.2g})"
            for name, found in (*named.items(), *observables.items())
            if found and found.interval and found.undetermined
        ]
        return replace(
            result,
            target=comparison,
            warnings=result.warnings + ([_undetermined(open_ends)] if open_ends else []),
            observables=observables,
            purity_intervals=[purity.interval for purity in purities if purity.interval],
            analysis_seconds=result.analysis_seconds + time.perf_counter() - started,
            _uncertainty=uncertainty,
        )


def _without_intervals(result: Result, reason: str) -> Result:
    notice = Notice("no_intervals", f"There are no error bars: {reason}")
    return replace(result, warnings=[*result.warnings, notice])


def _undetermined(names: list[str]) -> Notice:
    return Notice(
        "undetermined",
        f"These data cannot fix {', '.join(names)}: very different states fit the counts equally "
        "well, so quote the interval and not the fitted value. Take more shots, or add settings "
        "that see what is open, such as the parity in X and Y for a GHZ state's coherence.",
    )
