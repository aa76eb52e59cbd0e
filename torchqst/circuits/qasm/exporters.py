"""From a program to its circuit. Which qubit is which site depends on the SDK that wrote it."""

import re

from torchqst.circuits.qasm.program import Program
from torchqst.circuits.value import Circuit

# Braket includes no library, calls its bits b, and has names of its own for common gates.
_BRAKET = re.compile(
    r"\bbit\[\d+\] b;|pragma braket|\b(cnot|phaseshift)\b|^([stv]i|v) ", re.MULTILINE
)
_CIRQ_KEY = re.compile(r"^(?:creg|bit\[\d+\]) (m\w+).*// Measurement: (.*)", re.MULTILINE)
_MOVED = (
    "the program looks transpiled and measures nothing, so it does not say where its qubits went. "
    "Call measure_all() before transpiling, or give the circuit from before."
)


def read_qasm(text: str) -> Circuit:
    is_braket = not re.search(r"\binclude *[\"']", text) and bool(_BRAKET.search(text))
    program = Program(text, is_braket=is_braket)
    steps, bits = program.steps, program.bits
    qubits = sorted(program.physical) or [
        q for register in program.qubits.values() for q in register
    ]
    measured = steps.by_bit()
    if is_braket:  # it leaves idle qubits out, and its counts are read in ascending order
        is_whole = measured and (program.physical or steps.touched <= set(measured))
        return steps.circuit(qubits, sorted(measured), sorted(measured) if is_whole else None)
    if "// Qubits: [" in text or (len(bits) > 1 and all(re.match(r"m(_|\d+$)", b) for b in bits)):
        names = dict(_CIRQ_KEY.findall(text))
        keys = {
            names.get(name, name.removeprefix("m_")): [
                steps.bits[b] for b in own if b in steps.bits
            ]
            for name, own in bits.items()
        }
        return steps.by_key(qubits, keys)
    if program.physical or steps.looks_transpiled(qubits):
        every = ", ".join(program.qubits)
        steps.check_barriers(f"write 'barrier {every};' before the measurements".replace(" ;", ";"))
        doubt = "" if measured or len(qubits) == 1 else _MOVED
        return steps.circuit(qubits, measured, measured or None, doubt)
    return steps.circuit(qubits, measured)
