"""Estimates straight from the counts, with no model."""

from torchqst.analysis.direct.local import Table

__all__ = ["Table"]
