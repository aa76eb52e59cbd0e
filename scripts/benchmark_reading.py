"""What reading a file costs, beside numpy.loadtxt, and what ten times the rows cost."""

import argparse
import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl

import torchqst as qst
from torchqst.io.symbols.cells import basis_strings, strings


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def peak_bytes(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def long_chain(folder: Path, n: int, shots: int) -> None:
    rng = np.random.default_rng(0)

    def uniform(povm: qst.measurement.POVM) -> qst.Counts:
        outcomes = rng.integers(povm.base, size=(shots, povm.n), dtype=np.uint8)
        return qst.Counts(povm, outcomes, setting=rng.integers(povm.settings, size=shots))

    sic, pauli, baseline = uniform(qst.povms.local_sic(n)), uniform(qst.povms.pauli(n)), None
    print("file         MB  seconds  ratio to loadtxt")
    for suffix, data in ((".txt", sic), (".csv", pauli), (".json", pauli), (".npz", pauli)):
        path = folder / f"shots{suffix}"
        qst.write_measurements(path, data)
        baseline = baseline or seconds(partial(np.loadtxt, path, dtype=np.uint8))
        taken = seconds(partial(qst.read_measurements, path, povm=data.povm))
        print(
            f"{path.name:10} {path.stat().st_size / 1e6:4.0f} {taken:8.1f} {taken / baseline:6.1f}"
        )
        path.unlink()


def write_shots(path: Path, n: int, rows: int) -> None:
    """One shot a row, in the layout that the name stands for."""
    rng = np.random.default_rng(0)
    bases = basis_strings(rng.integers(3, size=(27, n))[rng.integers(27, size=rows)])
    shots = list(zip(bases, strings(rng.integers(2, size=(rows, n))), strict=True))
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in [("basis", "outcome"), *shots]:
            sheet.append(row)
        book.save(path)
        return
    header, line = {
        "shots.txt": ([], lambda i, b, o: " ".join(o)),
        "shots.csv": (["basis,outcome"], lambda i, b, o: f"{b},{o}"),
        "runs.csv": (["run,basis,outcome"], lambda i, b, o: f"{i % 5},{b},|{o}>"),
        "shots.jsonl": ([], lambda i, b, o: json.dumps({"basis": b, "outcome": o})),
    }[path.name]
    path.write_text("\n".join(header + [line(i, *shot) for i, shot in enumerate(shots)]))


def growth(folder: Path, rows: int) -> None:
    print(
        "\nfile        qubits       rows  µs a row  bytes a row  ten times the rows: time, memory"
    )
    for name, n, share in (
        ("shots.txt", 4, 1),
        ("shots.csv", 4, 1),
        ("runs.csv", 30, 10),
        ("shots.jsonl", 4, 10),
        ("shots.xlsx", 4, 100),
    ):
        path, costs, most = folder / name, [], rows // share
        read = partial(qst.read_measurements, path, povm="local_sic" if "txt" in name else None)
        for size in (most // 10, most):
            write_shots(path, n, size)
            costs.append(np.array([min(seconds(read) for _ in range(3)), peak_bytes(read)]))
        (taken, peak), (slower, larger) = costs[1] / most, costs[1] / costs[0]
        print(f"{name:12}{n:6}{most:11,}{taken * 1e6:10.1f}{peak:13.0f}{slower:26.1f}{larger:8.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=100)
    parser.add_argument("--shots", type=int, default=1_000_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        long_chain(Path(folder), args.qubits, args.shots)
        growth(Path(folder), args.shots)


if __name__ == "__main__":
    main()
