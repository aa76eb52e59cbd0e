"""The LightningModule. It knows no algorithm: a solver takes each batch and makes one step."""

import time
from dataclasses import replace
from typing import Any

import lightning
import torch

from torchqst.analysis.comparison import ErrorMonitor, check_target
from torchqst.solvers.base import Method, Problem, Solver
from torchqst.tensor import MPO


class TomographyModule(lightning.LightningModule):
    """Runs `method` on `problem`, on the trainer's device. `target` is only logged against."""

    solver: Solver

    def __init__(self, problem: Problem, method: Method, *, target: MPO | None = None) -> None:
        super().__init__()
        if target is not None:
            check_target(target, problem.data)
        self.automatic_optimization = False
        self.problem, self.method, self.target = problem, method, target
        self.history: list[dict[str, float]] = []
        #: The time spent on the fit so far.
        self.seconds = 0.0

    def setup(self, stage: str) -> None:
        self._clock = time.perf_counter()
        device = self.trainer.strategy.root_device
        self.problem = replace(self.problem, device=device)
        self.solver = self.method.start(self.problem)
        self._monitor = None if self.target is None else ErrorMonitor(self.target.to(device))

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any, batch_index: int) -> None:
        self.solver.step(batch)
        # Lightning counts steps by its placeholder optimizer; without this, max_steps is ignored.
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        stage = self.solver.stage
        metrics = self.solver.end_epoch()
        if self._monitor is not None:
            metrics |= self._monitor(stage.current())
        self.history.append(metrics)
        # Not self.log, which is slow and would count in batches.
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.solver.epoch)
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        self.trainer.should_stop |= self.solver.done

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Batches are codes on the host; the measurement turns them into tensors on the device."""
        return batch

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchqst"] = {
            "solver": self.solver.state_dict(),
            "history": self.history,
            "seconds": self.seconds,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["torchqst"]
        self.solver.load_state_dict(saved["solver"])
        self.history, self.seconds = saved["history"], saved["seconds"]
