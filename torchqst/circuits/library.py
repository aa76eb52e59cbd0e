"""The gates that a program may use without defining them: qelib1.inc, stdgates.inc and Braket's."""

from collections.abc import Callable, Sized
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchqst.circuits.gates import Gate, controlled, power
from torchqst.errors import InputError
from torchqst.tensor.basis import PAULI


class Builtin(NamedTuple):
    parameters: int
    #: From the parameters to the matrix, whose first qubit is the most significant factor.
    matrix: Callable[..., np.ndarray]


@cache
def _pauli(letters: str) -> np.ndarray:
    return reduce(np.kron, [PAULI[letter] for letter in letters])


def _turn(letters: str, angle: float) -> np.ndarray:
    return np.cos(angle / 2) * _pauli("I" * len(letters)) - 1j * np.sin(angle / 2) * _pauli(letters)


def _phase(angle: float) -> np.ndarray:
    return np.diag([1, np.exp(1j * angle)])


def _u(theta: float, phi: float, lam: float) -> np.ndarray:
    return _phase(phi) @ _turn("Y", theta) @ _phase(lam)


def _turned(phases: tuple[float, ...], matrix: np.ndarray) -> np.ndarray:
    """`matrix` with each qubit's X axis turned about Z by its phase."""
    turn = reduce(np.kron, map(_phase, phases))
    return turn @ matrix @ turn.conj()


def _phase_of(level: int) -> Builtin:
    return Builtin(1, lambda angle: np.diag(np.exp(1j * angle * np.eye(4)[level])))


def _rotation(letters: str) -> Builtin:
    return Builtin(1, lambda angle: _turn(letters, angle))


def _fixed(matrix: np.ndarray) -> Builtin:
    return Builtin(0, lambda: matrix)


def _control(gate: Builtin, controls: int = 1) -> Builtin:
    if not gate.parameters:
        return _fixed(controlled(gate.matrix(), controls))
    return Builtin(gate.parameters, lambda *angles: controlled(gate.matrix(*angles), controls))


_I, _X, _Y, _Z = map(_pauli, "IXYZ")
_SX = power(_X, 0.5)
_PLAIN = {
    "id i": _fixed(_I),
    "u0": Builtin(1, lambda _: _I),
    "x": _fixed(_X),
    "y": _fixed(_Y),
    "z": _fixed(_Z),
    "h": _fixed((_X + _Z) / np.sqrt(2)),
    "s": _fixed(np.diag([1, 1j])),
    "sdg si": _fixed(np.diag([1, -1j])),
    "t": _fixed(_phase(np.pi / 4)),
    "tdg ti": _fixed(_phase(-np.pi / 4)),
    "sx v": _fixed(_SX),
    "sxdg vi": _fixed(_SX.conj()),
    "p u1 phase phaseshift": Builtin(1, _phase),
    "u2": Builtin(2, lambda phi, lam: _u(np.pi / 2, phi, lam)),
    "U u u3": Builtin(3, _u),
    "prx": Builtin(2, lambda theta, phi: _turned((phi,), _turn("X", theta))),
    "gpi": Builtin(1, lambda phi: _turned((phi,), _X)),
    "gpi2": Builtin(1, lambda phi: _turned((phi,), _turn("X", np.pi / 2))),
    "ms": Builtin(3, lambda *angles: _turned(angles[:2], _turn("XX", angles[2]))),
    **{f"cphaseshift{level:02b}": _phase_of(level) for level in range(3)},
    "pswap": Builtin(1, lambda phi: np.diag(np.exp([0, 1j * phi, 1j * phi, 0]))[[0, 2, 1, 3]]),
    "gphase": Builtin(1, lambda angle: np.exp([[1j * angle]])),
    "rx": _rotation("X"),
    "ry": _rotation("Y"),
    "rz": _rotation("Z"),
    "rxx xx": _rotation("XX"),
    "ryy yy": _rotation("YY"),
    "rzz zz": _rotation("ZZ"),
    "xy": Builtin(1, lambda angle: _turn("XX", -angle / 2) @ _turn("YY", -angle / 2)),
    "swap": _fixed(np.eye(4)[[0, 2, 1, 3]]),
    "iswap": _fixed(np.diag([1, 1j, 1j, 1])[[0, 2, 1, 3]]),
    "ecr": _fixed((_pauli("XI") - _pauli("YX")) / np.sqrt(2)),
    "cu": Builtin(4, lambda *angles: controlled(np.exp(1j * angles[3]) * _u(*angles[:3]))),
    "rc3x": _fixed(scipy.linalg.block_diag(np.eye(12), 1j * _Z, 1j * _Y)),
    "rccx": _fixed(scipy.linalg.block_diag(_I, _I, _Z, _Y)),
}
GATES = {name: gate for names, gate in _PLAIN.items() for name in names.split()}
GATES |= {
    name: _control(GATES[base], controls)
    for names, base, controls in [
        *((f"c{base}", base, 1) for base in ("y", "z", "h", "rx", "ry", "rz", "u3", "swap")),
        ("cx CX cnot", "x", 1),
        ("csx cv", "sx", 1),
        ("cp cu1 cphase cphaseshift", "p", 1),
        ("ccx ccnot", "x", 2),
        ("c3x", "x", 3),
        ("c4x", "x", 4),
        ("c3sqrtx", "sx", 3),
    ]
    for name in names.split()
}
#: Qiskit and the OpenQASM 3 standard give these different global phases, which a control shows.
DISPUTED_PHASE = frozenset({"U", "u", "u2", "u3"})


def gate(name: str, qubits: tuple[int, ...], parameters: tuple[float, ...] = ()) -> Gate:
    builtin = GATES[name]
    check_call(name, (builtin.parameters, len(qubits)), parameters, qubits)
    matrix = builtin.matrix(*parameters)
    check_call(name, (builtin.parameters, len(matrix).bit_length() - 1), parameters, qubits)
    return Gate(name, qubits, matrix, parameters)


def check_call(name: str, expected: tuple[int, int], parameters: Sized, qubits: Sized) -> None:
    for what, count, found in zip(
        ("parameters", "qubits"), expected, (parameters, qubits), strict=True
    ):
        if count != len(found):
            raise InputError(f"'{name[:60]}' takes {count} {what}, not {len(found)}.")
