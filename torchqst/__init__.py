"""Quantum state tomography of qubit and qudit chains with matrix product operators."""

from importlib.metadata import version

from torchqst import _compat, states
from torchqst.api import reconstruct
from torchqst.errors import DivergenceError, InputError, QSTError
from torchqst.io import load_state, load_target, read_measurements, save_state, write_measurements
from torchqst.measurement import Counts, povms, simulate
from torchqst.result import Result
from torchqst.solvers import MLE, PGD, PSGD
from torchqst.tensor import MPO, PurifiedMPO

__version__ = version("torchqst")
_compat.install()

__all__ = [
    "MLE",
    "MPO",
    "PGD",
    "PSGD",
    "Counts",
    "DivergenceError",
    "InputError",
    "PurifiedMPO",
    "QSTError",
    "Result",
    "load_state",
    "load_target",
    "povms",
    "read_measurements",
    "reconstruct",
    "save_state",
    "simulate",
    "states",
    "write_measurements",
]
