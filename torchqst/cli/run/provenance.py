"""What a result depends on besides its config: the data and the software."""

import hashlib
import os
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from torchqst.measurement import Counts

_PACKAGES = ("torchqst", "torch", "numpy", "scipy", "lightning", "hydra-core")


def hash_data(data: Counts) -> str:
    """SHA-256 of the counts as read, not as a file spelled them, and of their local effects."""
    povm = data.povm
    digest = hashlib.sha256(f"{povm.n} {povm.d} {povm.settings} {povm.base} {len(data)}".encode())
    for array in (data.setting, data.counts):
        digest.update(np.ascontiguousarray(array, "<i8").data)
    digest.update(np.ascontiguousarray(data.outcomes, data.outcomes.dtype.newbyteorder("<")).data)
    if (local := povm.local) is not None:
        digest.update(local.choices.astype(local.choices.dtype.newbyteorder("<")).tobytes())
        # The last digits of an effect differ between machines, and so does the sign of zero.
        digest.update((local.effects.round(9) + 0j).astype("<c16").tobytes())
    return digest.hexdigest()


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
    return {
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        "seed": seed,
        "data_sha256": hash_data(data),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        "processes": processes,
        "threads": torch.get_num_threads(),
    }
