"""The search of maximum likelihood: fit, look at what is missed, move, keep what held-out shots
prefer, and at last fit all the shots.
"""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from torchqst.errors import InputError
from torchqst.solvers.base import Fit, Problem, Solver, Stage, kernel_threads, to_device
from torchqst.solvers.likelihood.fitter import Fitter
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.options import LikelihoodOptions
from torchqst.solvers.likelihood.progress import Progress
from torchqst.solvers.likelihood.search import agenda, outcome
from torchqst.solvers.likelihood.search.migration import from_format_1


class Search(Solver):
    """`stages` holds only the fits of the move in progress.

    A checkpoint holds `Progress` as it was before that move, and these fits.
    """

    def __init__(self, problem: Problem, options: LikelihoodOptions) -> None:
        super().__init__(problem)
        self.options = options
        self.progress = progress = Progress(Fitter(problem, options, self._is_late))
        if not options.holdout and None in (progress.kappa, progress.kraus, progress.penalty):
            raise InputError(
                "with solver.holdout=0 nothing can be chosen: give max_bond, solver.kraus and "
                "solver.penalty."
            )
        self._before_move = progress.state_dict()
        self._started, self._timed_out = time.monotonic(), False

    def plan(self) -> Iterator[LikelihoodFit]:
        progress = self.progress
        while step := agenda.next_step(progress):
            before = progress.state_dict()
            progress.tried.append(step.key)
            for number, stage in enumerate(step.move(progress, step.slot)):
                if not number:
                    self._before_move, self.stages = before, []
                yield stage

    @property
    def stage(self) -> Stage:
        return self.progress.fits.get("final") or super().stage

    def thread_context(self) -> AbstractContextManager[None]:
        return kernel_threads(self.problem.data, self.problem.device)

    def _is_late(self) -> bool:
        if (limit := self.options.max_seconds) is not None and not self._timed_out:
            self._timed_out = self.problem.group.agree(
                lambda: time.monotonic() - self._started > limit
            )
        return self._timed_out

    def end_epoch(self) -> dict[str, float]:
        if not self._is_late():
            return super().end_epoch()
        self.epoch, self.done = self.epoch + 1, True
        return self.stage.end_epoch()

    def state_dict(self) -> dict[str, Any]:
        if "final" in self.progress.fits:
            return {"epoch": self.epoch, "stages": [], "search": self.progress.state_dict()}
        return super().state_dict() | {"search": self._before_move}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = to_device(state, self.problem.device)
        if "search" in state:
            self.progress.load_state_dict(state["search"])
        else:
            from_format_1(self.progress, state["stages"])
        self._before_move, self.epoch = self.progress.state_dict(), state["epoch"]
        self._plan, self.stages, self.done = self.plan(), [], False
        for saved in state["stages"] if "search" in state else []:
            self._advance()
            # In another release the move may go another way. It then goes on from where they part.
            if self.done or any(
                self.stage.state_dict()[key] != saved[key] for key in ("size", "shots")
            ):
                return
            self.stage.load_state_dict(saved)
        if not self.stages or self.stages[-1].done:
            self._advance()

    def fit(self) -> Fit:
        latest = self.stage
        assert isinstance(latest, LikelihoodFit)
        return outcome.conclude(self.progress, latest, timed_out=self._timed_out)
