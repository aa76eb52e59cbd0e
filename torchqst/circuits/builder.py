"""What the readers of all SDKs share: a circuit is built step by step, and checked as it grows."""

import re
from collections.abc import Iterable, Mapping, Sequence

from torchqst.circuits.gates import Gate
from torchqst.circuits.value import Circuit
from torchqst.errors import InputError, listed, site_list

# What Qiskit's transpiler writes for a device. People write some of these too.
_NATIVE = {"id", "x", "sx", "rx", "rz", "r", "u", "u1", "u2", "u3", "cx", "cz", "ecr", "rzz"}


class Builder:
    """Takes the steps of a circuit in order, and refuses those that leave no one pure state."""

    def __init__(self) -> None:
        self.gates: list[Gate] = []
        #: The qubit that each bit holds at the end.
        self.bits: dict[int, int] = {}
        self.touched: set[int] = set()
        self._measured: set[int] = set()
        # The qubits with a gate after their last barrier.
        self._bare: set[int] = set()

    def add(self, gate: Gate) -> None:
        if not self._measured.isdisjoint(gate.qubits):
            raise InputError(
                f"the gate '{gate.name}' comes after a measurement of its qubit, which leaves no "
                "one pure state. Give the circuit up to its measurements."
            )
        self.touched.update(gate.qubits)
        self._bare.update(gate.qubits)
        self.gates.append(gate)

    def reset(self, qubits: Iterable[int]) -> None:
        if not self.touched.isdisjoint(qubits):
            raise InputError("a reset after a gate leaves no one pure state. Give its matrix.")

    def barrier(self, qubits: Iterable[int]) -> None:
        self._bare -= set(qubits) - self._measured

    def measure(self, qubits: Sequence[int], bits: Sequence[int] = ()) -> None:
        if bits and len(bits) != len(qubits):
            raise InputError(f"{len(qubits)} qubits are measured into {len(bits)} bits.")
        self._measured.update(qubits)
        self.bits.update(zip(bits, qubits, strict=False))

    def by_bit(self) -> list[int]:
        """The measured qubits in the order of their bits."""
        return list(dict.fromkeys(self.bits[bit] for bit in sorted(self.bits)))

    def looks_transpiled(self, qubits: Sequence[int]) -> bool:
        """Whether the gates are a device's: IBM's, or general ones in a register with room left."""
        names = {gate.name for gate in self.gates}
        has_room = bool(self._measured) and len(self.touched | self._measured) < len(qubits)
        return names <= _NATIVE and (
            names >= {"rz", "sx"} or (has_room and not names.isdisjoint(("r", "u", "u2", "u3")))
        )

    def check_barriers(self, way_out: str) -> None:
        """Refuse a transpiled circuit that may have lost gates on the way."""
        if bare := self._bare & self._measured:
            raise InputError(
                f"the circuit looks transpiled, and measures qubit {site_list(bare)} with no "
                "barrier before it. Qiskit's transpiler drops diagonal gates there, such as rz and "
                "cz, which changes the state. Give the circuit from before transpiling, or "
                f"transpile it with measure_all(). If no gate was dropped, {way_out}."
            )

    def circuit(
        self,
        qubits: Sequence[int],
        measured: Sequence[int],
        logical: Sequence[int] | None = None,
        doubt: str = "",
    ) -> Circuit:
        if not qubits:
            raise InputError("the circuit has no qubits.")
        logical = qubits if logical is None else logical
        return Circuit(tuple(self.gates), tuple(qubits), tuple(measured), tuple(logical), doubt)

    def by_key(self, qubits: Sequence[int], keys: Mapping[str, Sequence[int]]) -> Circuit:
        """Cirq's circuit, from the qubits of each measurement key.

        The columns of one key are in its own order. Several keys have no order, and the time at
        which each is measured says nothing: they are taken by name, if the qubits then ascend.
        """
        names = sorted(keys, key=lambda key: re.sub(r"\d+", lambda found: found[0].zfill(20), key))
        measured = list(dict.fromkeys(qubit for name in names for qubit in keys[name]))
        if len(keys) < 2 or measured == sorted(measured):
            return self.circuit(qubits, measured)
        doubt = (
            f"the measurement keys {listed(list(map(ascii, names)))} do not read the qubits in "
            "ascending order, so the order of the sites is not known. Measure them in that order "
            "with one cirq.measure."
        )
        return self.circuit(qubits, sorted(measured), doubt=doubt)
