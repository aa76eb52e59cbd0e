"""POVMs, the sparse counts taken with them, sampling, and the DataLoader of PSGD."""

from torchqst.measurement.base import POVM
from torchqst.measurement.counting import counted, select_sites
from torchqst.measurement.counts import Counts
from torchqst.measurement.loader import Batch, EpochLoader
from torchqst.measurement.local import LocalPOVM
from torchqst.measurement.simulation import simulate

__all__ = [
    "POVM",
    "Batch",
    "Counts",
    "EpochLoader",
    "LocalPOVM",
    "counted",
    "select_sites",
    "simulate",
]
