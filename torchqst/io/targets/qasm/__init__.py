"""OpenQASM 2 and 3, as far as they describe one pure state.

The reference parser, `openqasm3`, refuses version 2 and takes milliseconds for each gate.
"""

from torchqst.io.targets.qasm.program import is_qasm, read_qasm

__all__ = ["is_qasm", "read_qasm"]
