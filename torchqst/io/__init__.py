"""Files and other tools' objects, in and out: one module a format.

The SDKs are optional, and are imported only by the functions that need them.
"""

from torchqst.circuits.measuring import (
    calibration_circuits,
    device_circuits,
    measurement_circuits,
)
from torchqst.io.calibration import read_readout
from torchqst.io.formats.registry import Format, Source, register_format
from torchqst.io.measurements import as_counts, read_groups, read_measurements
from torchqst.io.povm_files import load_povm
from torchqst.io.sdks import saved_results  # noqa: F401 (it registers its formats)
from torchqst.io.sdks.braket import counts_from_braket
from torchqst.io.sdks.qiskit.results import (
    counts_from_qiskit,
    readout_from_qiskit,
    sweep_from_qiskit,
)
from torchqst.io.sdks.qiskit.tomography import counts_from_qiskit_experiments
from torchqst.io.sdks.shot_arrays import counts_from_arrays, counts_from_cirq, counts_from_pennylane
from torchqst.io.sdks.states import (
    state_from_qiskit,
    state_from_quimb,
    state_from_qutip,
    to_numpy,
    to_qiskit,
    to_quimb,
    to_qutip,
)
from torchqst.io.state import load_purification, load_state, save_state
from torchqst.io.table import Table
from torchqst.io.targets import load_target, state_from_numpy
from torchqst.io.writing import check_writable, write_measurements

__all__ = [
    "Format",
    "Source",
    "Table",
    "as_counts",
    "calibration_circuits",
    "check_writable",
    "counts_from_arrays",
    "counts_from_braket",
    "counts_from_cirq",
    "counts_from_pennylane",
    "counts_from_qiskit",
    "counts_from_qiskit_experiments",
    "device_circuits",
    "load_povm",
    "load_purification",
    "load_state",
    "load_target",
    "measurement_circuits",
    "read_groups",
    "read_measurements",
    "read_readout",
    "readout_from_qiskit",
    "register_format",
    "save_state",
    "state_from_numpy",
    "state_from_qiskit",
    "state_from_quimb",
    "state_from_qutip",
    "sweep_from_qiskit",
    "to_numpy",
    "to_qiskit",
    "to_quimb",
    "to_qutip",
    "write_measurements",
]
