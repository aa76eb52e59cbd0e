"""The config group `trainer`: the arguments of Lightning's Trainer, checked for these fits."""

import inspect
import re
import typing
from collections.abc import Iterable
from typing import Any

import lightning
import torch

from torchqst import validate
from torchqst.devices import usable_device
from torchqst.errors import InputError

_WHOLE_EPOCHS = "an epoch cannot be cut short. With PSGD, set solver.epoch_size"
_SOLVER_STOPS = "the solver decides when it has converged. Lower solver.tolerance"
_NO_OPTIMIZER = "the solvers take their own steps. See schedule and solver.batch_size"
#: The arguments that must keep Lightning's default, and why.
_FIXED = {
    "precision": "Lightning's casts drop imaginary parts. With solver=mle, set solver.precision",
    "limit_train_batches": _WHOLE_EPOCHS,
    "overfit_batches": _WHOLE_EPOCHS,
    "min_epochs": _SOLVER_STOPS,
    "min_steps": _SOLVER_STOPS,
    "accumulate_grad_batches": _NO_OPTIMIZER,
    "gradient_clip_val": _NO_OPTIMIZER,
    "gradient_clip_algorithm": _NO_OPTIMIZER,
    "val_check_interval": "the solver scores held-out shots after each epoch. See solver.holdout",
    "default_root_dir": "files go into the run directory. Set hydra.run.dir",
    "plugins": "torchqst chooses the cluster environment, and writes its own checkpoints",
    "barebones": "use trainer.enable_progress_bar=false and trainer.logger=false",
}
_FLAGS = ("enable_progress_bar", "enable_checkpointing", "enable_model_summary", "detect_anomaly")


def check_names(arguments: dict[str, Any]) -> None:
    """The checks that hold on any machine."""
    known = inspect.signature(lightning.Trainer).parameters
    for key, value in arguments.items():
        if key not in known:
            raise InputError(f"trainer.{key} is no argument of Lightning {lightning.__version__}.")
        if key in _FIXED and value != known[key].default:
            raise InputError(f"trainer.{key} cannot be set: {_FIXED[key]}.")
        kinds = _members(known[key].annotation)
        numeric = str not in kinds and key not in ("callbacks", "logger")
        if numeric and not isinstance(value, int | float | None) and value not in kinds:
            expected = "a number" if int in kinds else "true or false"
            raise InputError(f"trainer.{key} must be {expected}, not {value!r}.")


def _members(annotation: Any) -> list[Any]:
    """The types of a union, and the values of any Literal in it."""
    parts = typing.get_args(annotation)
    return [member for part in parts for member in _members(part)] if parts else [annotation]


def check_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """`arguments`, with the accelerator, devices and number of nodes made definite."""
    check_names(arguments)
    checked = {key: value for key, value in arguments.items() if value is not None}
    for key in ("max_epochs", "max_steps"):
        checked[key] = validate.integer(f"trainer.{key}", checked.get(key, -1), minimum=-1)
    for key in checked.keys() & _FLAGS:
        validate.flag(f"trainer.{key}", checked[key])
    time = checked.get("max_time", {})
    if not isinstance(time, dict) and not re.fullmatch(r"\d+:\d+:\d+:\d+", str(time)):
        raise InputError(
            f"trainer.max_time must be DAYS:HOURS:MINUTES:SECONDS, as in 00:12:00:00, not {time!r}."
        )
    validate.choice("trainer.strategy", checked.pop("strategy", "auto"), ("auto", "ddp"))
    checked["num_nodes"] = validate.integer("trainer.num_nodes", checked.get("num_nodes", 1))
    return checked | _devices(checked.get("accelerator", "cpu"), checked.get("devices", 1))


def check_objects(key: str, objects: Iterable[object], kind: type) -> None:
    for found in objects:
        if not isinstance(found, kind):
            raise InputError(
                f"trainer.{key} takes Lightning {kind.__name__}s, each given as "
                f"{{_target_:CLASS, ...}}, not {found!r}."
            )


def _devices(accelerator: object, devices: object) -> dict[str, Any]:
    if accelerator == "auto":  # Lightning would also take Apple's MPS, which has no complex128
        accelerator = "cuda" if torch.cuda.device_count() else "cpu"
    if accelerator in ("mps", "tpu", "xla"):
        raise InputError(
            f"trainer.accelerator={accelerator} cannot be used: torchqst needs float64 and "
            "complex128. Use trainer=cpu, or trainer=gpu with CUDA."
        )
    on_cpu = validate.choice("trainer.accelerator", accelerator, ("cpu", "cuda", "gpu")) == "cpu"
    if devices in ("auto", -1):
        devices = 1 if on_cpu else max(1, torch.cuda.device_count())
    if on_cpu:
        return {"accelerator": "cpu", "devices": validate.integer("trainer.devices", devices)}
    if isinstance(devices, list) and devices:
        indices = [validate.integer("an index in trainer.devices", i, minimum=0) for i in devices]
    else:
        indices = list(range(validate.integer("trainer.devices", devices, maximum=1024)))
    usable_device(f"cuda:{max(indices)}")
    return {"accelerator": "cuda", "devices": indices}
