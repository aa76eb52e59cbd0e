"""A Lightning Trainer set up for these fits."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger

from torchqst.training.progress import ProgressBar


def silence_lightning() -> None:
    """Turn off Lightning's announcements and its advice, which is meant for neural networks."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")


def make_trainer(directory: Path, **arguments: Any) -> lightning.Trainer:
    """`arguments` are those of `lightning.Trainer`. TensorBoard events go into `directory`."""
    defaults: dict[str, Any] = {
        "default_root_dir": directory,
        "logger": TensorBoardLogger(directory, name="", version="", default_hp_metric=False),
        "callbacks": [ProgressBar()] if arguments.get("enable_progress_bar", True) else [],
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(**defaults | arguments)
