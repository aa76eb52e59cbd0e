"""CPU seconds to read a million shots of 100 qubits, beside numpy.loadtxt on the text file."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import torchqst as qst


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=100)
    parser.add_argument("--shots", type=int, default=1_000_000)
    args = parser.parse_args()
    rng = np.random.default_rng(0)

    def uniform(povm: qst.measurement.POVM) -> qst.Counts:
        outcomes = rng.integers(povm.base, size=(args.shots, povm.n), dtype=np.uint8)
        return qst.Counts(povm, outcomes, setting=rng.integers(povm.settings, size=args.shots))

    sic, pauli = uniform(qst.povms.local_sic(args.qubits)), uniform(qst.povms.pauli(args.qubits))
    with tempfile.TemporaryDirectory() as folder:
        baseline = None
        print("file         MB  seconds  ratio to loadtxt")
        for suffix, data in ((".txt", sic), (".csv", pauli), (".json", pauli), (".npz", pauli)):
            path = Path(folder, f"shots{suffix}")
            qst.write_measurements(path, data)
            baseline = baseline or seconds(partial(np.loadtxt, path, dtype=np.uint8))
            taken = seconds(partial(qst.read_measurements, path, povm=data.povm))
            megabytes = path.stat().st_size / 1e6
            print(f"{path.name:10} {megabytes:4.0f} {taken:8.1f} {taken / baseline:6.1f}")
            path.unlink()


if __name__ == "__main__":
    main()
