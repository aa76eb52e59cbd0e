"""The LightningModule. It knows no algorithm: a solver takes each batch and makes one step."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, Self, TypeAlias

import lightning
import torch

from torchqst.analysis.comparison import ErrorMonitor
from torchqst.analysis.target import check_target
from torchqst.devices import usable_device
from torchqst.errors import DivergenceError, InputError
from torchqst.measurement.counts import hash_data
from torchqst.solvers.base import Method, Problem, Solver
from torchqst.solvers.group import Group
from torchqst.tensor import MPO, PurifiedMPO
from torchqst.training import internals
from torchqst.training.group import ProcessGroup
from torchqst.training.identity import describe_fit

#: A run between two epochs, in plain values and tensors: the content of a checkpoint.
Snapshot: TypeAlias = dict[str, Any]
_ALWAYS_LOGGED = ("loss", "held_out_loss")
#: A fit that continues from a checkpoint may be told to go further.
_MAY_CHANGE = ("solver.max_iterations", "solver.tolerance", "solver.patience")


class Step:
    """A batch, and whether it is its epoch's last. Not a dataclass, which Lightning would copy."""

    def __init__(self, batch: Any, *, ends_epoch: bool) -> None:
        self.batch, self.ends_epoch = batch, ends_epoch


class TomographyModule(lightning.LightningModule):
    """Runs a solver under a Lightning Trainer, on the trainer's device.

    After each epoch every logger gets the solver's numbers, with the epoch as the step. Callbacks
    such as `EarlyStopping` and `ModelCheckpoint` can monitor any of them: `loss`, `held_out_loss`
    where shots are held out, and `relative_error` with a target.

    Args:
        problem: The counts and the settings that all solvers share, from `make_problem`.
        method: The solver's options, such as `MLE()`.
        target: A state to log the error against. The solver does not see it.
        fingerprint: Identifies the data and settings. A snapshot, or another process of the same
            fit, with a different one is refused.
        hyperparameters: What the loggers are told of the run. By default, the sizes and settings.

    Examples:
        >>> import lightning, torchqst as qst
        >>> from torchqst.api import make_problem
        >>> data = qst.simulate(qst.states.w(3), qst.povms.local_sic(3), 5000)
        >>> module = TomographyModule(make_problem(data), qst.MLE())
        >>> quiet = dict(enable_progress_bar=False, enable_model_summary=False, logger=False)
        >>> lightning.Trainer(max_epochs=-1, enable_checkpointing=False, **quiet).fit(module)
        >>> module.solver.fit().state.expectation("ZZZ") < -0.9
        True
    """

    solver: Solver

    def __init__(
        self,
        problem: Problem,
        method: Method,
        *,
        target: MPO | PurifiedMPO | None = None,
        fingerprint: str = "",
        hyperparameters: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if target is not None:
            check_target(target, problem.data)
        self.automatic_optimization = False
        self.problem, self.method, self.target = problem, method, target
        self.fingerprint = fingerprint
        self.save_hyperparameters(dict(hyperparameters or describe_fit(problem, method)))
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

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """The module as a Lightning checkpoint left it, to read `solver.fit()` or to fit further.

        Args:
            checkpoint_path: A file from `ModelCheckpoint` or `Trainer.save_checkpoint`.
            *arguments: Lightning's, such as `map_location`.
            **options: `problem` and `method` as in the fit, since a checkpoint holds no counts;
                and `target`, to go on logging the error.

        Returns:
            The module, whose solver stands after the checkpoint's last whole epoch.
        """
        if not options.keys() >= {"problem", "method"}:
            raise InputError(
                "a checkpoint holds no counts. Pass those of the fit and its options, as in "
                "load_from_checkpoint(path, problem=make_problem(data), method=MLE())."
            )
        # A logger's column of that name is not the argument.
        options = {"target": None} | options
        try:
            return super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        except KeyError as error:
            raise InputError(
                f"{checkpoint_path} is no Lightning checkpoint of a TomographyModule. The "
                "command's own last.ckpt is continued with torchqst resume=DIR."
            ) from error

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
        # A module that has run or was loaded goes on from where it stands.
        resume, self._resume = self._resume or (self._whole and self.snapshot()), None
        fingerprint, resume = trainer.strategy.broadcast((self.fingerprint, resume))
        if self._any(fingerprint != self.fingerprint):
            raise InputError("the processes of this fit were given different data or settings.")
        self.solver = self.method.start(self.problem)
        self._monitor = None if self.target is None else ErrorMonitor(self.target.to(device))
        watched = (getattr(callback, "monitor", None) for callback in trainer.callbacks)  # type: ignore[attr-defined]
        self._monitored = {*_ALWAYS_LOGGED, *(name for name in watched if isinstance(name, str))}
        if not resume:
            self._remember()
        else:
            self._restore(resume)
            internals.count_from(trainer, epochs=self.solver.epoch, steps=self._steps)

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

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
        with self.solver.thread_context():
            self.solver.step(step.batch)
            self._steps += 1
            internals.count_step(self)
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
        checkpoint["torchqst"] = self.snapshot() | {"fit": self._identity}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        snapshot, mine = checkpoint["torchqst"], self._identity
        for key, was in snapshot.get("fit", {}).items():
            if mine.get(key, was) != was and key not in _MAY_CHANGE:
                raise InputError(
                    f"the checkpoint belongs to another fit: {key} was {was}, now {mine[key]}."
                )
        if not hasattr(self, "solver"):  # loaded with no trainer
            self.fingerprint = self.fingerprint or snapshot["fingerprint"]
            self.solver = self.method.start(self.problem)
        self._restore(snapshot)

    @cached_property
    def _identity(self) -> dict[str, Any]:
        data = {"the data's SHA-256": hash_data(self.problem.data)}
        return describe_fit(self.problem, self.method) | data

    def _end_epoch(self) -> None:
        stage = self.solver.stage
        metrics = self.solver.end_epoch()
        if not math.isfinite(metrics["loss"]):
            raise DivergenceError(
                f"the fit diverged in epoch {self.solver.epoch}: the loss is {metrics['loss']}."
            )
        if self._monitor is not None:
            metrics |= self._monitor(stage.current_train())
        self.history.append({name: float(value) for name, value in metrics.items()})
        self.times.append(time.time())
        # self.log serves the callbacks. It takes 0.7 ms a value, and would give the loggers
        # batches as steps. A float64 tensor logged on_step is the one kind that it does not round.
        with torch.device("cpu"):  # Lightning keeps its tallies on torch's default device
            for name in filter(self._monitored.__contains__, metrics):
                value = torch.tensor(metrics[name], dtype=torch.float64)
                self.log(name, value, prog_bar=True, logger=False, on_step=True, on_epoch=False)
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


class _Steps:
    def __init__(self, module: TomographyModule) -> None:
        self._module = module

    def __iter__(self) -> Iterator[Step]:
        if not self._module.solver.done:
            end: Any = object()
            for batch, following in pairwise(chain(self._module.solver.batches(), [end])):
                yield Step(batch, ends_epoch=following is end)
