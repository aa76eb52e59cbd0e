"""The state that a list of gates on any qubits prepares from |0…0⟩, as an MPS."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchqst import limits, validate
from torchqst.circuits.gates import Gate, applied
from torchqst.errors import InputError
from torchqst.tensor import PurifiedMPO, linalg, trains
from torchqst.tensor.mpo import EXACT, as_complex
from torchqst.tensor.trains import Train

# Up to here the vector is quicker than the MPS, whose bond cannot pass the limit.
_MOST_DENSE_QUBITS = 16
# Angles that were printed with eight digits leave Schmidt values below this.
_CUTOFF = 1e-7
# Work is counted as bond³ on each site that a gate spans. The limit is about a minute.
_MOST_WORK, _FIRST_FORECAST = 2e10, 2e8
_LEAST_WORK_A_SITE = 5e4


def prepared_state(gates: Sequence[Gate], sites: Sequence[int]) -> PurifiedMPO:
    """The state of the qubits `sites`, in that order, after the gates.

    Other qubits are traced out. The result has Kraus dimension 1 unless they are entangled with
    the sites.
    """
    n = validate.integer("the number of qubits", len(sites), maximum=limits.MAX_SITES)
    others = sorted({qubit for gate in gates for qubit in gate.qubits} - set(sites))
    place = {qubit: index for index, qubit in enumerate([*sites, *others])}
    placed = [g._replace(qubits=tuple(place[q] for q in g.qubits)) for g in gates if g.qubits]
    run = _run_vector if len(place) <= _MOST_DENSE_QUBITS else _run_chain
    cores, _ = trains.right_orthogonalize(run(placed, len(place)))
    # The cores after the last site are isometries, so its right bond purifies the sites.
    return PurifiedMPO([*(core[:, :, None] for core in cores[: n - 1]), cores[n - 1][..., None]])


def _run_vector(gates: Sequence[Gate], n: int) -> Train:
    _check_work(sum(len(gate.matrix) for gate in gates) * 2**n)
    vector = applied(gates, range(n), np.eye(2**n, 1, dtype=complex))
    return trains.tt_svd(as_complex(vector.reshape([2] * n)), None, _CUTOFF)[0]


def _run_chain(gates: Sequence[Gate], n: int) -> Train:
    work = sum(max(gate.qubits) - min(gate.qubits) for gate in gates) * _LEAST_WORK_A_SITE
    _check_work(work)
    cores, centre = [as_complex(np.eye(2, 1)[None])] * n, 0
    next_forecast = work + _FIRST_FORECAST
    for done, (_, qubits, matrix, *_) in enumerate(gates):
        first, last = min(qubits), max(qubits)
        if first == last:
            cores[first] = as_complex(matrix) @ cores[first]
            continue
        operator = _as_chain(matrix, qubits)
        span = cores[first : last + 1]
        sizes = [
            max(len(o) * len(c), o.shape[3] * c.shape[2])
            for o, c in zip(operator, span, strict=True)
        ]
        goal = min(max(centre, first), last)
        work += sum(size**3 for size in sizes) + abs(goal - centre) * _LEAST_WORK_A_SITE / 4
        if work > min(next_forecast, _MOST_WORK):
            bonds = np.array(trains.bond_dims(cores), float)
            _check_work(work + _forecast(gates[:done], gates[done + 1 :], bonds), bonds.max())
            next_forecast = 1.5 * work
        _move_centre(cores, centre, goal)
        cores[first : last + 1], centre = _applied(operator, cores[first : last + 1]), last
        if max(trains.bond_dims(cores[first : last + 1])) > limits.MAX_PREPARED_BOND:
            raise InputError(
                f"the circuit entangles too much for an MPS: between sites {first} and {last} the "
                f"bond passes the limit of {limits.MAX_PREPARED_BOND}."
            )
    return trains.round_train(cores, None, _CUTOFF)[0]


def _forecast(past: Sequence[Gate], future: Sequence[Gate], bonds: np.ndarray) -> float:
    """The work still to come, so that a hopeless circuit is refused before most of it is done.

    A bond that every gate so far has multiplied by its own is taken to go on growing, up to the
    largest that there is now. The others are taken to stay as they are.
    """
    ranks: dict[str, int] = {}

    def crossings(gates: Sequence[Gate]) -> Iterator[tuple[slice, int]]:
        for name, qubits, matrix, *_ in gates:
            if len(qubits) > 1:
                if name not in ranks:
                    ranks[name] = max(core.shape[3] for core in _as_chain(matrix, qubits))
                yield slice(min(qubits), max(qubits)), ranks[name]

    bits = np.zeros(len(bonds))
    for cuts, rank in crossings(past):
        bits[cuts] += np.log2(rank)
    ceilings, work = np.where(np.log2(bonds) >= bits, bonds.max(), bonds), 0.0
    bonds = bonds.copy()
    for cuts, rank in crossings(future):
        work += ((rank * bonds[cuts]) ** 3).sum()
        bonds[cuts] = np.minimum(rank * bonds[cuts], ceilings[cuts])
    return work


def _check_work(work: float, bond: float = 1) -> None:
    if work > _MOST_WORK:
        reason = "too many gates, or gates between too distant qubits"
        if bond > 1:
            reason = f"reached a bond of {bond:.0f}, at which the rest would take too long"
        raise InputError(
            f"the circuit is above the limit of what is simulated: it has {reason}. Simulate it "
            "elsewhere, and give its vector or MPS."
        )


def _as_chain(matrix: np.ndarray, qubits: tuple[int, ...]) -> Train:
    """The gate as cores (left, row, column, right), with identities on the qubits between."""
    count = len(qubits)
    axes = [axis for index in np.argsort(qubits) for axis in (index, count + index)]
    paired = matrix.reshape([2] * (2 * count)).transpose(axes).reshape([4] * count)
    own = dict(zip(sorted(qubits), trains.tt_svd(as_complex(paired), None, EXACT)[0], strict=True))
    chain: Train = []
    for site in range(min(qubits), max(qubits) + 1):
        if site in own:
            chain.append(own[site].unflatten(1, (2, 2)))
        else:
            bond = chain[-1].shape[3]
            chain.append(as_complex(np.einsum("ab,ij->aijb", np.eye(bond), np.eye(2))))
    return chain


def _applied(operator: Train, cores: Train) -> Train:
    """A stretch of the chain that holds its centre, after a gate. The centre ends on the right."""
    left, right = len(cores[0]), cores[-1].shape[2]
    product = [
        torch.einsum("aijb,ljr->alibr", gate, core).flatten(3).flatten(0, 1)
        for gate, core in zip(operator, cores, strict=True)
    ]
    # With its outer bonds counted among the site indices, the stretch is a train of its own.
    product[0], product[-1] = product[0].flatten(0, 1)[None], product[-1].flatten(1)[..., None]
    rounded, _ = trains.round_train(product, None, _CUTOFF)
    rounded[0], rounded[-1] = rounded[0].reshape(left, 2, -1), rounded[-1].reshape(-1, 2, right)
    return rounded


def _move_centre(cores: Train, start: int, stop: int) -> None:
    for site in range(start, stop):
        q, r = linalg.qr(cores[site].flatten(0, 1))
        cores[site] = q.unflatten(0, (-1, 2))
        cores[site + 1] = torch.tensordot(r, cores[site + 1], dims=1)
    for site in range(start, stop, -1):
        q, r = linalg.qr(cores[site].flatten(1).T)
        cores[site] = q.T.unflatten(1, (2, -1))
        cores[site - 1] = cores[site - 1] @ r.T
