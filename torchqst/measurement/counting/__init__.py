"""Counts together with a model of their detectors: made, cut to some sites, imputed and stored."""

from torchqst.measurement.counting.rows import counted
from torchqst.measurement.counting.selection import select_sites

__all__ = ["counted", "select_sites"]
