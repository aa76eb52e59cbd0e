"""Models that a user writes: torch modules from parameters to a state."""

from torchqst.models.base import Model

__all__ = ["Model"]
