"""States to and from Qiskit, Cirq, QuTiP and quimb. Their qubit j is always site j."""

from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.io.sdks.optional import require
from torchqst.io.sdks.qiskit.preparation import circuit_state
from torchqst.io.source import shown
from torchqst.io.state import as_arrays, check_state
from torchqst.states.arrays import State, as_mpo, from_array
from torchqst.states.gates import MAX_GATE_QUBITS, Gate, prepared_state
from torchqst.states.stabilizers import stabilizer
from torchqst.tensor import MPO, PurifiedMPO, trains
from torchqst.tensor.mpo import EXACT, check_dense


def to_numpy(state: MPO) -> np.ndarray:
    """The density matrix (d^n, d^n), in which site 0 is the most significant factor.

    Args:
        state: An MPO.

    Returns:
        A complex array.

    Examples:
        >>> qst.io.to_numpy(qst.states.w(3)).shape
        (8, 8)
    """
    return state.to_dense().detach().cpu().numpy()


def to_qiskit(state: MPO) -> Any:
    """A `DensityMatrix`. Its array is little-endian: site 0 is the least significant factor.

    Args:
        state: An MPO.

    Returns:
        Qiskit's object, whose qubit j is site j.

    Examples:
        >>> int(qst.io.to_qiskit(qst.states.product(2, pattern="10")).probabilities().argmax())
        1
    """
    info = require("qiskit.quantum_info", "qiskit")
    mirrored = MPO(state.cores, order=[state.n - 1 - site for site in state.order])
    return info.DensityMatrix(to_numpy(mirrored), dims=[state.d] * state.n)


def to_qutip(state: MPO) -> Any:
    """A `Qobj` with one subsystem a site.

    Args:
        state: An MPO.

    Returns:
        QuTiP's object.

    Examples:
        >>> qst.io.to_qutip(qst.states.w(2)).dims
        [[2, 2], [2, 2]]
    """
    return require("qutip", "qutip").Qobj(to_numpy(state), dims=[[state.d] * state.n] * 2)


def to_quimb(state: MPO) -> Any:
    """A `MatrixProductOperator`, for any n. Its upper indices are the rows.

    Args:
        state: An MPO.

    Returns:
        quimb's object.

    Examples:
        >>> qst.io.to_quimb(qst.states.w(30)).nsites
        30
    """
    tensors = require("quimb.tensor", "quimb")
    arrays = as_arrays(state.reordered().cores)
    # quimb's end cores lack their outer bonds.
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return tensors.MatrixProductOperator(arrays, shape="ludr")


def state_from_qiskit(source: Any) -> MPO:
    """A `Statevector`, a `DensityMatrix`, or the state that a circuit prepares from |0...0⟩.

    Of a transpiled circuit, site j is the qubit j that it had before.

    Args:
        source: Qiskit's object.

    Returns:
        An MPO whose site j is qubit j.

    Examples:
        >>> from qiskit.quantum_info import Statevector
        >>> round(qst.io.state_from_qiskit(Statevector.from_label("01")).expectation("Z0"), 9)
        -1.0
    """
    return as_mpo(_as_state(_qiskit(source)))


def state_from_qutip(source: Any) -> MPO:
    """A ket or a density matrix.

    Args:
        source: A `Qobj`.

    Returns:
        An MPO.

    Examples:
        >>> import qutip
        >>> round(qst.io.state_from_qutip(qutip.bell_state("00")).expectation("XX"), 9)
        1.0
    """
    return as_mpo(_as_state(_qutip(source)))


def state_from_quimb(source: Any) -> MPO:
    """A `MatrixProductState`, which is normalised, or a `MatrixProductOperator` of trace 1.

    Args:
        source: quimb's object.

    Returns:
        An MPO.

    Examples:
        >>> qst.io.state_from_quimb(qst.io.to_quimb(qst.states.w(3))).n
        3
    """
    return as_mpo(_quimb(source))


def from_sdk(source: Any) -> State | np.ndarray | None:
    """The state, vector or matrix of an SDK's object; None for anything else.

    It must be asked before NumPy, which would take Qiskit's vectors in their reversed order.
    """
    if isinstance(source, np.ndarray):
        return None
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    for package, read in (
        ("qiskit", _qiskit),
        ("qutip", _qutip),
        ("quimb", _quimb),
        ("cirq", _cirq),
    ):
        if package in packages:
            found = read(source)
            return found.array if isinstance(found, _Dense) else found
    if "braket" in packages and hasattr(source, "to_ir"):
        raise InputError('give a Braket circuit as its text, circuit.to_ir("OPENQASM").source.')
    return None


class _Dense(NamedTuple):
    array: np.ndarray
    d: int


def _as_state(found: State | _Dense) -> State:
    return from_array(*found) if isinstance(found, _Dense) else found


def _qiskit(source: Any) -> State | _Dense:
    qiskit, info = require("qiskit", "qiskit"), require("qiskit.quantum_info", "qiskit")
    if isinstance(source, qiskit.QuantumCircuit):
        return circuit_state(source)
    if isinstance(source, info.StabilizerState):
        labels = source.clifford.to_labels(mode="S")
        return stabilizer(label[0] + label[:0:-1] for label in labels)
    if not isinstance(source, info.Statevector | info.DensityMatrix):
        raise InputError(
            "expected a QuantumCircuit, Statevector, DensityMatrix or StabilizerState, not "
            f"{type(source).__name__}."
        )
    return _Dense(source.reverse_qargs().data, _dimension(source.dims()))


def _qutip(source: Any) -> _Dense:
    if not isinstance(source, require("qutip", "qutip").Qobj) or not (
        source.isket or source.isoper
    ):
        raise InputError("expected a Qobj that is a ket or a density matrix.")
    d = _dimension(source.dims[0])
    if source.isoper:
        check_dense(len(source.dims[0]), d)
    return _Dense(source.full(), d)


def _cirq(circuit: Any) -> State:
    """The sites are the circuit's qubits, sorted as Cirq sorts them."""
    cirq = require("cirq", "cirq")
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"expected a cirq.Circuit, not a {type(circuit).__name__}.")
    if cirq.is_parameterized(circuit):
        raise InputError("the circuit has free parameters. Bind them with resolve_parameters.")
    sites = {qubit: site for site, qubit in enumerate(sorted(circuit.all_qubits()))}
    if any(qubit.dimension != 2 for qubit in sites):
        raise InputError("circuits are simulated on qubits only. Give the state's vector.")
    if not circuit.are_all_measurements_terminal():
        raise InputError("the circuit measures before its end, so it prepares no one pure state.")

    def is_plain(step: Any) -> bool:
        small = len(step.qubits) <= 3 and cirq.has_unitary(step)
        return small or isinstance(step.gate, cirq.MeasurementGate)

    gates = []
    for step in cirq.decompose(circuit, keep=is_plain, on_stuck_raise=None):
        if cirq.has_unitary(step) and len(step.qubits) <= MAX_GATE_QUBITS:
            gates.append(Gate(cirq.unitary(step), tuple(sites[qubit] for qubit in step.qubits)))
        elif not isinstance(step.gate, cirq.MeasurementGate):
            raise InputError(
                f"{shown(step)} is not a gate on a few qubits. Give the state's array."
            )
    return prepared_state(gates, range(len(sites)))


def _quimb(source: Any) -> State:
    tensors = require("quimb.tensor", "quimb")
    pure = isinstance(source, tensors.MatrixProductState)
    if not (pure or isinstance(source, tensors.MatrixProductOperator)):
        raise InputError(
            f"expected a MatrixProductState or MatrixProductOperator, not {type(source).__name__}."
        )
    if source.cyclic or source.num_tensors != source.L:
        raise InputError("the network must be an open chain with one tensor a site.")
    source = source.fuse_multibonds()
    # quimb may keep the network's scale apart, as a power of 10.
    source.distribute_exponent()
    bonds = [[], *(list(source[j].bonds(source[j + 1])) for j in range(source.L - 1)), []]
    cores = []
    for site in range(source.L):
        legs = [source.site_ind(site)] if pure else [source.upper_ind(site), source.lower_ind(site)]
        left, right = bonds[site], bonds[site + 1]
        if set(source[site].inds) != {*left, *legs, *right}:
            raise InputError(f"the tensor of site {site} is joined to others than its neighbours.")
        core = np.asarray(source[site].transpose(*left, *legs, *right).data)
        if not np.isfinite(core).all():
            raise InputError(f"the tensor of site {site} holds NaN or infinity.")
        core = core if left else core[None]
        cores.append(core if right else core[..., None])
    return _from_mps(cores) if pure else check_state(MPO(cores))


def _dimension(dims: Any) -> int:
    if len(set(dims)) != 1:
        raise InputError(f"all sites must have the same dimension, not {list(dims)}.")
    return int(dims[0])


def _from_mps(cores: list[np.ndarray]) -> PurifiedMPO:
    train = [core[:, :, 0] for core in PurifiedMPO.from_mps(cores).cores]
    if not trains.log_norm(train).isfinite():
        raise InputError("the state has norm 0.")
    return PurifiedMPO.from_mps(trains.round_train(train, None, 100 * EXACT)[0])
