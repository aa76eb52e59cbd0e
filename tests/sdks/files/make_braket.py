"""Writes braket.json.gz with Braket's local simulator.

Braket and Hydra need different versions of ANTLR, so run this in an environment of its own, with
amazon-braket-sdk and without torchqst. The stored file is from version 1.127.5.
"""

import gzip
import itertools
import json
from pathlib import Path

import numpy as np


def main():
    from braket.circuits import Circuit
    from braket.devices import LocalSimulator

    def result(circuit, shots):
        """What a device stores as results.json."""
        run = LocalSimulator()._delegate.run(circuit.to_ir("OPENQASM"), shots=shots)
        return json.loads(run.json())

    def vector(circuit):
        amplitudes = circuit.to_unitary()[:, 0]
        return np.c_[amplitudes.real, amplitudes.imag].tolist()

    gates = Circuit().rx(0, 0.7).ry(1, 1.1).h(2).cnot(0, 1).v(1).si(0).xx(2, 0, 0.3).ti(2).vi(0)
    gates.yy(1, 2, 0.9).zz(0, 1, 0.4).xy(2, 1, 1.3).iswap(0, 2).ecr(2, 1).prx(0, 0.8, 0.5).i(1)
    gates.cphaseshift(1, 0, 0.6).phaseshift(2, 0.2).ccnot(2, 0, 1).cv(0, 2).rx(1, 0.5, control=2)
    results = {}
    for basis in map("".join, itertools.product("XYZ", repeat=3)):
        circuit = gates.copy()
        for qubit, letter in enumerate(basis):
            if letter == "Y":
                circuit.si(qubit)
            if letter != "Z":
                circuit.h(qubit)
        results[basis] = result(circuit.measure([2, 0, 1]), 200)
    content = {
        "qasm": gates.to_ir("OPENQASM").source,
        "vector": vector(gates),
        "results": results,
        "idle": result(Circuit().h(0).x(2), 5),
    }
    packed = gzip.compress(json.dumps(content).encode(), mtime=0)
    Path(__file__).with_name("braket.json.gz").write_bytes(packed)


if __name__ == "__main__":
    main()
