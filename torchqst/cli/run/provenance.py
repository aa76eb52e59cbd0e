"""What a result depends on besides its config: the data and the software."""

import hashlib
import os
import platform
from importlib.metadata import version
from typing import Any

import torch

from torchqst.measurement import Counts

_PACKAGES = ("torchqst", "torch", "numpy", "scipy", "lightning", "hydra-core")


def hash_file(path: object) -> str | None:
    """SHA-256 of a file, or None if `path` names none that can be read twice."""
    name = os.path.expanduser(str(path))
    try:
        if os.path.isfile(name):
            with open(name, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass  # the file's reader will say what is wrong
    return None


def describe(data: Counts, seed: int, device: torch.device, processes: int) -> dict[str, Any]:
    from torchqst.training.identity import hash_data  # its package imports Lightning

    return {
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        "seed": seed,
        "data_sha256": hash_data(data),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        "processes": processes,
        "threads": torch.get_num_threads(),
    }
