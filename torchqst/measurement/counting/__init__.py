"""Counts with exposures and backgrounds, and how their measurements are stored."""

from torchqst.measurement.counting.rows import counted

__all__ = ["counted"]
