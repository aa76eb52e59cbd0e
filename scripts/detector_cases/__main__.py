"""How often the fidelity's 95% interval holds the truth behind faulty detectors.

    PYTHONPATH=scripts python -m detector_cases                 # all cases
    PYTHONPATH=scripts python -m detector_cases counted pairs --experiments 10

Every experiment has fresh shots, and a fresh background or calibration.
"""

import argparse
import itertools
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import torchqst as qst
from detector_cases.simulator import Readout, photons

_CALIBRATIONS = 3000


class Case(NamedTuple):
    n: int
    noise: float
    experiments: int
    draw: Callable[..., qst.Counts]


def misread(
    state: qst.MPO, readout: Readout, period: int, each: int, shots: int, *, seed: int
) -> qst.Counts:
    calibration = readout.calibrate(period, each, np.random.default_rng(seed))
    povm = qst.povms.pauli(state.n, bases="periodic")
    return readout.measure(state, povm, shots, calibration, seed)


def with_background(
    n: int, signal: float, background: float, experiments: int = 100, **options: bool
) -> Case:
    draw = partial(photons, signal=signal, background=background, **options)
    return Case(n, 0.02, experiments, draw)


def with_readout(readout: Readout, period: int, each: int, shots: int, experiments: int) -> Case:
    n = len(readout.together) + 1
    draw = partial(misread, readout=readout, period=period, each=each, shots=shots)
    return Case(n, 0.02 if n < 10 else 0.005, experiments, draw)


CASES = {
    "exact": with_background(3, 500, 7),
    "counted": with_background(3, 500, 7, is_counted=True),
    "half": with_background(2, 1000, 250, 40, is_counted=True),
    "faint": with_background(4, 50, 0.5, 40, is_counted=True),
    "one_by_one": with_background(2, 2000, 50, 40, is_counted=True, one_by_one=True),
    "pairs": with_readout(Readout([0.03, 0.0]), 3, 2000, 27_000, 100),
    "two_states": with_readout(Readout([0.03, 0.0]), 1, 10_000, 27_000, 40),
    "two_states_alike": with_readout(Readout([0.03, 0.0], only_alike=True), 1, 10_000, 27_000, 40),
    "chain_8": with_readout(Readout([0.01] * 7, 0.02, 0.01), 3, 5000, 27_000, 20),
    "chain_20": with_readout(Readout([0.01] * 19, 0.02, 0.01), 3, 10_000, 54_000, 10),
    "chain_50": with_readout(Readout([0.01, 0.0] * 24 + [0.01], 0.01), 3, 20_000, 54_000, 2),
}


def measure(name: str, experiments: int | None) -> None:
    case, started = CASES[name], time.process_time()
    target = qst.states.random_mps(case.n, seed=case.n)
    state = qst.states.add_noise(target, case.noise)
    truth, found, warned = qst.analysis.fidelity(state, target), [], Counter[str]()
    for seed in range(experiments or case.experiments):
        result = qst.reconstruct(case.draw(state, seed=seed), target=target, seed=seed)
        assert result.target is not None
        assert result.target.fidelity_interval is not None
        found.append([result.target.fitted_fidelity, *result.target.fidelity_interval])
        warned.update(warning.code for warning in result.warnings)
    fitted, low, high = np.array(found).T
    print(
        f"{name:17} {((low <= truth) & (truth <= high)).sum():3}/{len(found):<4} {truth:7.4f} "
        f"{fitted.mean():7.4f} {np.median(high - low):7.3f} "
        f"{(time.process_time() - started) / len(found):8.1f}  {dict(warned)}",
        flush=True,
    )


def false_alarms() -> None:
    """How often a calibration of independent errors is taken for a correlated one."""
    rng = np.random.default_rng(0)
    for n, period in itertools.product((3, 20), (1, 3)):
        alarms = 0
        for _ in range(_CALIBRATIONS):
            try:
                found = Readout([0.0] * (n - 1)).calibrate(period, 4000 // 2**period, rng)
                alarms += getattr(found, "channel", None) is not None
            except qst.InputError:
                alarms += 1
        print(f"{n} qubits, {2**period} states: {alarms} of {_CALIBRATIONS}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--experiments", type=int)
    parser.add_argument("--false-alarms", action="store_true", help=false_alarms.__doc__)
    arguments = parser.parse_args()
    if arguments.false_alarms:
        false_alarms()
        return
    if set(arguments.cases) - set(CASES):
        parser.error(f"give cases from {', '.join(CASES)}")
    print("case              covered    truth  fitted   width  seconds  warnings")
    for name in arguments.cases or CASES:
        measure(name, arguments.experiments)


if __name__ == "__main__":
    main()
