"""Plots and the HTML report."""

from torchqst.report import plots
from torchqst.report.page import write_report

__all__ = ["plots", "write_report"]
