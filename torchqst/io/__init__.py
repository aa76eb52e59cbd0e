"""Files and other tools' objects, in and out: one module a format.

The SDKs are optional, and are imported only by the functions that need them.
"""

from torchqst.io.calibration import read_readout
from torchqst.io.measurements import check_writable, read_measurements, write_measurements
from torchqst.io.record import load_povm
from torchqst.io.state import load_purification, load_state, save_state
from torchqst.io.target import load_target

__all__ = [
    "check_writable",
    "load_povm",
    "load_purification",
    "load_state",
    "load_target",
    "read_measurements",
    "read_readout",
    "save_state",
    "write_measurements",
]
