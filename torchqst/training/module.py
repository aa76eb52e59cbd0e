"""The LightningModule. It knows no algorithm: a solver takes each batch and makes one step."""

import math
import time
from dataclasses import replace
from typing import Any, TypeAlias

import lightning
import torch

from torchqst.analysis.comparison import ErrorMonitor
from torchqst.analysis.target import check_target
from torchqst.devices import usable_device
from torchqst.errors import DivergenceError, InputError
from torchqst.solvers.base import Method, Problem, Solver
from torchqst.solvers.group import Group
from torchqst.tensor import MPO, PurifiedMPO
from torchqst.training.group import ProcessGroup

#: A run between two epochs, in plain values and tensors: the content of a checkpoint.
Snapshot: TypeAlias = dict[str, Any]


class Step:
    """A batch, and whether it is its epoch's last. Not a dataclass, which Lightning would copy."""

    def __init__(self, batch: Any, *, ends_epoch: bool) -> None:
        self.batch, self.ends_epoch = batch, ends_epoch


class TomographyModule(lightning.LightningModule):
    """Runs `method` on `problem`, on the trainer's device. `target` is only logged against.

    `fingerprint` identifies the data and settings: a snapshot, or another process of the same
    fit, with a different one is refused.
    """

    solver: Solver

    def __init__(
        self,
        problem: Problem,
        method: Method,
        *,
        target: MPO | PurifiedMPO | None = None,
        fingerprint: str = "",
    ) -> None:
        super().__init__()
        if target is not None:
            check_target(target, problem.data)
        self.automatic_optimization = False
        self.problem, self.method, self.target = problem, method, target
        self.fingerprint = fingerprint
        #: What each whole epoch logged, and when it ended.
        self.history: list[dict[str, float]] = []
        self.times: list[float] = []
        #: The time spent on the fit so far.
        self.seconds = 0.0
        #: Versions, seed and data hash, for result.json.
        self.provenance: dict[str, Any] = {}
        self._steps = 0
        self._whole: Snapshot | None = None
        self._resume: Snapshot | None = None

    def resume_from(self, snapshot: Snapshot) -> None:
        """Continue from a `snapshot()` in the coming fit. Of several processes, tell the first."""
        self._check_fingerprint(snapshot)
        self._resume = snapshot

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        self._clock = time.perf_counter()
        device = usable_device(trainer.strategy.root_device)
        group = ProcessGroup() if trainer.world_size > 1 else Group()
        self.problem = replace(self.problem, device=device, group=group)
        fingerprint, resume = trainer.strategy.broadcast((self.fingerprint, self._resume))
        if self._any(fingerprint != self.fingerprint):
            raise InputError("the processes of this fit were given different data or settings.")
        self.solver = self.method.start(self.problem)
        self._monitor = None if self.target is None else ErrorMonitor(self.target.to(device))
        if resume is None:
            self._remember()
        else:
            self._restore(resume)
            # max_epochs and max_steps count from the start of the run, not from here.
            progress: Any = trainer.fit_loop.epoch_progress.current
            loop = trainer.fit_loop.epoch_loop
            progress.processed = progress.completed = self.solver.epoch
            loop.manual_optimization.optim_step_progress.total.completed = self._steps

    def configure_optimizers(self) -> None:
        return None

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Batches are codes on the host; the measurement turns them into tensors on the device."""
        return batch

    def on_fit_start(self) -> None:
        self._agree_to_stop()

    def training_step(self, step: Step, batch_index: int) -> None:
        self.solver.step(step.batch)
        self._steps += 1
        # Lightning counts steps by its placeholder optimizer; without this, max_steps is ignored.
        self.optimizers().step()  # type: ignore[union-attr]
        # Not in on_train_epoch_end, which Lightning also calls for an epoch that was cut short.
        if step.ends_epoch:
            self._end_epoch()

    def on_train_batch_end(self, outputs: Any, step: Step, batch_index: int) -> None:
        self._agree_to_stop()

    def on_train_epoch_end(self) -> None:
        self._agree_to_stop()

    def on_fit_end(self) -> None:
        """The first process goes on alone, so it takes over all the rows."""
        if self.problem.group.size > 1 and self.trainer.is_global_zero:
            self.problem = replace(self.problem, group=Group())
            self.solver = self.method.start(self.problem)
            self._restore(self.snapshot())

    def snapshot(self) -> Snapshot:
        """The run as it was after its last whole epoch. It may be called at any moment."""
        assert self._whole is not None
        epochs = self._whole["solver"]["epoch"]
        return self._whole | {"history": self.history[:epochs], "times": self.times[:epochs]}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchqst"] = self.snapshot()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restore(checkpoint["torchqst"])

    def _end_epoch(self) -> None:
        stage = self.solver.stage
        metrics = self.solver.end_epoch()
        if not math.isfinite(metrics["loss"]):
            raise DivergenceError(
                f"the fit diverged in epoch {self.solver.epoch}: the loss is {metrics['loss']}."
            )
        if self._monitor is not None:
            metrics |= self._monitor(stage.current())
        self.history.append({name: float(value) for name, value in metrics.items()})
        self.times.append(time.time())
        # Not self.log, which is slow and would count in batches.
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.solver.epoch)
        self._remember()

    def _remember(self) -> None:
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        self._whole = {
            "fingerprint": self.fingerprint,
            "solver": self.solver.state_dict(),
            "steps": self._steps,
            "seconds": self.seconds,
        }

    def _check_fingerprint(self, snapshot: Snapshot) -> None:
        if snapshot["fingerprint"] != self.fingerprint:
            raise InputError("the checkpoint belongs to a run with other data or settings.")

    def _restore(self, snapshot: Snapshot) -> None:
        self._check_fingerprint(snapshot)
        self.solver.load_state_dict(snapshot["solver"])
        self.history, self.times = list(snapshot["history"]), list(snapshot["times"])
        self._steps, self.seconds = snapshot["steps"], snapshot["seconds"]
        self._clock = time.perf_counter()
        self._remember()

    def _agree_to_stop(self) -> None:
        """A signal or a time limit reaches one process first; all must stop at the same step."""
        self.trainer.should_stop = self._any(self.trainer.should_stop or self.solver.done)

    def _any(self, flag: bool) -> bool:
        group, device = self.problem.group, self.problem.device
        return flag if group.size == 1 else bool(group.sum(torch.tensor(int(flag), device=device)))
