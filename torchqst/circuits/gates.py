"""One gate, and the gates that are made from others."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg


class Gate(NamedTuple):
    """A unitary `matrix` on `qubits`, the first of which is its most significant factor."""

    #: As the source calls it, such as "cz" or "ctrl @ rx".
    name: str
    qubits: tuple[int, ...]
    matrix: np.ndarray
    parameters: tuple[float, ...] = ()
    #: Where it stands in an OpenQASM program.
    line: int | None = None

    def controlled(self, controls: tuple[int, ...], *, on: int = 1) -> "Gate":
        return self._replace(
            name=("ctrl @ " if on else "negctrl @ ") * len(controls) + self.name,
            qubits=controls + self.qubits,
            matrix=controlled(self.matrix, len(controls), on=on),
        )

    def inverse(self) -> "Gate":
        return self._replace(name=f"inv @ {self.name}", matrix=self.matrix.conj().T)

    def power(self, exponent: float) -> "Gate":
        name = f"pow({exponent:g}) @ {self.name}"
        return self._replace(name=name, matrix=power(self.matrix, exponent))


def controlled(matrix: np.ndarray, controls: int = 1, *, on: int = 1) -> np.ndarray:
    """`matrix` where all of some new first qubits are `on`."""
    result = np.eye(len(matrix) << controls, dtype=complex)
    block = slice(-len(matrix), None) if on else slice(len(matrix))
    result[block, block] = matrix
    return result


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """The principal power of a unitary, in which the eigenvalue -1 has the phase +π."""
    diagonal, vectors = scipy.linalg.schur(matrix, output="complex")
    phases = np.angle(diagonal.diagonal())
    phases[phases < 1e-12 - np.pi] = np.pi
    return (vectors * np.exp(1j * exponent * phases)) @ vectors.conj().T


def applied(gates: Iterable[Gate], qubits: Sequence[int], columns: np.ndarray) -> np.ndarray:
    """The gates times `columns`, whose rows count through `qubits`, the first most significant."""
    tensor = columns.reshape([2] * len(qubits) + [-1])
    for gate in gates:
        axes = [qubits.index(qubit) for qubit in gate.qubits]
        front = np.moveaxis(tensor, axes, range(len(axes)))
        front = (gate.matrix @ front.reshape(len(gate.matrix), -1)).reshape(tensor.shape)
        tensor = np.moveaxis(front, range(len(axes)), axes)
    return tensor.reshape(columns.shape)
