"""OpenQASM 2 and 3, as far as they describe one pure state. `exporters.read_qasm` reads them."""
