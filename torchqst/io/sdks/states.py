"""States to and from Qiskit, QuTiP and quimb. Their qubit j is always site j."""

from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.sdks.optional import require
from torchqst.io.state import as_arrays, check_state
from torchqst.states.arrays import as_mpo, from_array
from torchqst.tensor import MPO, PurifiedMPO, trains
from torchqst.tensor.mpo import EXACT, check_dense

# Up to here a circuit's state vector is small, and Aer is not needed.
_MOST_DENSE_QUBITS = 16


def to_numpy(state: MPO) -> np.ndarray:
    """The density matrix (d^n, d^n), in which site 0 is the most significant factor."""
    return state.to_dense().detach().cpu().numpy()


def to_qiskit(state: MPO) -> Any:
    """A `DensityMatrix`. Its array is little-endian: site 0 is the least significant factor."""
    info = require("qiskit.quantum_info", "qiskit")
    mirrored = MPO(core.permute(3, 1, 2, 0) for core in reversed(state.cores))
    return info.DensityMatrix(to_numpy(mirrored), dims=[state.d] * state.n)


def to_qutip(state: MPO) -> Any:
    """A `Qobj` with one subsystem a site."""
    return require("qutip", "qutip").Qobj(to_numpy(state), dims=[[state.d] * state.n] * 2)


def to_quimb(state: MPO) -> Any:
    """A `MatrixProductOperator`, for any n. Its upper indices are the rows."""
    tensors = require("quimb.tensor", "quimb")
    arrays = as_arrays(state.cores)
    # quimb's end cores lack their outer bonds.
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return tensors.MatrixProductOperator(arrays, shape="ludr")


def state_from_qiskit(source: Any) -> MPO:
    """A `Statevector`, a `DensityMatrix`, or the state that a circuit prepares from |0...0⟩.

    Above 16 qubits a circuit is run on Aer's matrix-product-state simulator, without truncation.
    """
    qiskit, info = require("qiskit", "qiskit"), require("qiskit.quantum_info", "qiskit")
    if isinstance(source, qiskit.QuantumCircuit):
        source = _unitary_part(source)
        if source.num_qubits > _MOST_DENSE_QUBITS:
            return _simulate(source)
        source = info.Statevector(source)
    if not isinstance(source, info.Statevector | info.DensityMatrix):
        raise InputError(
            f"expected a QuantumCircuit, Statevector or DensityMatrix, not {type(source).__name__}."
        )
    return as_mpo(from_array(source.reverse_qargs().data, _dimension(source.dims()))[0])


def state_from_qutip(source: Any) -> MPO:
    """A ket or a density matrix."""
    if not isinstance(source, require("qutip", "qutip").Qobj) or not (
        source.isket or source.isoper
    ):
        raise InputError("expected a Qobj that is a ket or a density matrix.")
    d = _dimension(source.dims[0])
    if source.isoper:
        check_dense(len(source.dims[0]), d)
    return as_mpo(from_array(source.full(), d)[0])


def state_from_quimb(source: Any) -> MPO:
    """A `MatrixProductState`, which is normalised, or a `MatrixProductOperator` of trace 1."""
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


def _from_mps(cores: list[np.ndarray]) -> MPO:
    train = [core[:, :, 0] for core in PurifiedMPO.from_mps(cores).cores]
    if not trains.log_norm(train).isfinite():
        raise InputError("the state has norm 0.")
    return as_mpo(PurifiedMPO.from_mps(trains.round_train(train, None, 100 * EXACT)[0]))


def _unitary_part(circuit: Any) -> Any:
    """The circuit without its final measurements; any other random step is refused."""
    gate = require("qiskit.circuit", "qiskit").Gate
    if circuit.parameters:
        raise InputError("the circuit has free parameters. Bind them with assign_parameters.")

    def check(part: Any, wires: list[int], touched: set[int]) -> None:
        for step in part.data:
            qubits = [wires[part.find_bit(qubit).index] for qubit in step.qubits]
            if step.name in ("barrier", "delay") or (
                step.name == "reset" and touched.isdisjoint(qubits)
            ):
                continue
            if isinstance(step.operation, gate) or not hasattr(step.operation, "definition"):
                touched.update(qubits)
            elif step.operation.definition is None:
                raise InputError(
                    f"the circuit contains {step.name}, so it prepares no one pure state. Pass its "
                    "DensityMatrix instead."
                )
            else:
                check(step.operation.definition, qubits, touched)

    circuit = circuit.remove_final_measurements(inplace=False)
    check(circuit, list(range(circuit.num_qubits)), set())
    return circuit


def _simulate(circuit: Any) -> MPO:
    qiskit, aer = require("qiskit", "qiskit"), require("qiskit_aer", "qiskit")
    circuit = qiskit.transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    circuit.save_matrix_product_state(label="mps")
    simulator = aer.AerSimulator(method="matrix_product_state", enable_truncation=False)
    result = simulator.run(circuit, shots=1).result()
    if not result.success:
        raise InputError(f"Aer could not simulate the circuit: {result.status}")
    # Vidal's form: Γ[site][level] is (left, right), with the Schmidt values λ on the bonds.
    gammas, lambdas = result.data(0)["mps"]
    weights = [*lambdas, np.ones(1)]
    return _from_mps([np.stack(g, axis=1) * w for g, w in zip(gammas, weights, strict=True)])
