"""The fitters of qiskit-experiments on our counts."""

import time
from importlib.util import find_spec

import numpy as np

import torchqst as qst
from torchqst.measurement.local import LocalPOVM

FITTERS = ["linear_inversion"] + (["cvxpy_gaussian_lstsq"] if find_spec("cvxpy") else [])
# Beyond this the semidefinite program takes hours.
_MOST_CVXPY_QUBITS = 5


def fit_with_qiskit(data: qst.Counts, name: str) -> tuple[qst.MPO, float] | None:
    """The fit, made positive as StateTomography makes it, and the seconds of these two steps."""
    from qiskit_experiments.library.tomography import basis, fitters

    if name != "linear_inversion" and data.n > _MOST_CVXPY_QUBITS:
        return None
    povm = data.povm
    assert isinstance(povm, LocalPOVM)
    # Qubit 0 is our last site, so that its little-endian matrix is ours.
    table = np.zeros((1, povm.settings, 2**data.n))
    table[0, data.setting, data.outcomes @ 2 ** np.arange(data.n)[::-1]] = data.counts
    indices = (povm.choices[:, ::-1].astype(int) + 1) % 3
    start = time.process_time()
    matrix, notes = getattr(fitters, name)(
        table,
        data.setting_shots,
        indices,
        np.zeros((povm.settings, 0), int),
        measurement_basis=basis.PauliMeasurementBasis(),
    )
    (state,), _ = fitters.postprocess_fitter(matrix, notes, make_positive=True, qpt=False)
    taken = time.process_time() - start
    return qst.MPO.from_dense(state.data), taken
