"""Choosing a device."""

import torch

from torchqst.errors import InputError


def usable_device(name: str | torch.device) -> torch.device:
    """The device of that name, if it is present and has complex128."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"{name!r} is no device; use 'cpu', 'cuda' or 'cuda:1'.") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(
            f"device '{device}' cannot be used: torchqst needs complex128, on 'cpu' or 'cuda'."
        )
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{device}' is absent: torch {torch.__version__} sees {torch.cuda.device_count()} CUDA devices."
        )
    return device
