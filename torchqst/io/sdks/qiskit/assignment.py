"""Which setting each run measured, and on which state."""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.io.sdks.qiskit.circuits import fingerprint
from torchqst.io.sdks.qiskit.runs import Run
from torchqst.io.source import shown
from torchqst.io.symbols import cells
from torchqst.measurement import POVM

# 3^9 circuits are more than a job holds.
_LONGEST_PERIOD = 8


def periodic_bases(n: int, period: int) -> list[str]:
    """XX…X, XX…Y and so on to ZZ…Z on `period` sites, repeated along the chain."""
    return [("".join(cell) * n)[:n] for cell in itertools.product("XYZ", repeat=period)]


def stated_bases(runs: Sequence[Run], n: int) -> list[str] | None:
    """The Pauli basis of each run, where the metadata of their circuits tells them."""
    if all("basis" in run.tag for run in runs):
        return [run.tag["basis"] for run in runs]
    # The first release wrote only a checksum of the settings, which the usual ones can be tried on.
    marks = {run.tag.get("povm") for run in runs}
    if None not in marks:
        for period in range(1, min(n, _LONGEST_PERIOD) + 1):
            bases = periodic_bases(n, period)
            if marks == {_fingerprint(bases)} and max(r.tag["setting"] for r in runs) < len(bases):
                return [bases[run.tag["setting"]] for run in runs]
    return None


def _codes(bases: Sequence[str]) -> np.ndarray:
    return cells.parse_bases(list(bases), lambda index: f"setting {index}")


def _fingerprint(bases: Sequence[str]) -> int:
    return fingerprint(_codes(bases), 2)


def refuse_calibration(runs: Sequence[Run]) -> None:
    if any("prepared" in run.tag for run in runs):
        raise InputError(
            "some results are of calibration circuits. Give those to readout_from_qiskit."
        )


def settings_of(runs: Sequence[Run], measured: POVM | list[str]) -> list[int]:
    """Each run's setting. Where its circuit's metadata came back, the order of the runs is free."""
    if isinstance(measured, POVM):
        local, count = measured.local, measured.settings
        mark = None if local is None else fingerprint(local.choices, local.base)
    else:
        count, mark = len(measured), _fingerprint(measured) if measured else None
    if runs and mark is not None and all(run.tag for run in runs):
        if {run.tag["povm"] for run in runs} == {mark}:
            return [run.tag["setting"] for run in runs]
        if not isinstance(measured, POVM):
            codes = _codes(measured)
            place = {row.tobytes(): index for index, row in enumerate(codes)}
            stated = stated_bases(runs, codes.shape[1])
            found = [place.get(row.tobytes(), -1) for row in _codes(stated)] if stated else [-1]
            if -1 not in found:
                return found
            # Without a basis in the metadata, a part of the results cannot be checked.
            if stated is None and len(runs) == count and not any("state" in r.tag for r in runs):
                return list(range(count))
        raise InputError(
            "the circuits were made for another POVM. Pass the one that measurement_circuits was "
            "given, with the same seed."
        )
    if count == 1:
        return [0] * len(runs)
    if len(runs) == count:
        return list(range(count))
    circuits = np.cumsum([run.point == 0 for run in runs], dtype=int) - 1
    if not runs or circuits[-1] + 1 != count:
        raise InputError(
            f"there are {len(runs)} results, but {count} settings. Give one result a setting, in "
            "the same order."
        )
    return circuits.tolist()


def check_keyed(runs: Sequence[Run], bases: Sequence[str]) -> None:
    """Refuse runs that are filed under another basis than their circuits measured."""
    for run, basis in zip(runs, bases, strict=True):
        if "basis" in run.tag and not np.array_equal(_codes([basis]), _codes([run.tag["basis"]])):
            raise InputError(
                f"the result under {shown(basis)} is of a circuit that measured "
                f"{shown(run.tag['basis'])}. A basis lists site 0 first."
            )


def repeats_of(keys: Sequence[Hashable]) -> list[int]:
    """For each key, how many times it came before."""
    seen: Counter[Hashable] = Counter()
    repeats = []
    for key in keys:
        repeats.append(seen[key])
        seen[key] += 1
    return repeats


def states_of(runs: Sequence[Run], settings: Sequence[int]) -> list[int]:
    """Which state each run measured, counted from 0: another circuit, or other parameter values.

    A result does not hold its parameter values. So each time that a circuit with parameters comes
    again in a setting, it counts as the next point of a sweep.
    """
    swept = {run.tag.get("state") for run in runs if run.tag.get("parameters") or run.point}
    keys = [(run.tag.get("state"), setting) for run, setting in zip(runs, settings, strict=True)]
    visits = Counter(key for key in keys if key[0] in swept)
    if len({(circuit, count) for (circuit, _), count in visits.items()}) > len(swept):
        raise InputError(
            "the circuit has parameters, and its settings were not all run equally often. Give "
            "the results of whole sweeps, or of one point."
        )
    numbers: dict[Hashable, int] = {}
    return [
        numbers.setdefault((circuit, repeat if circuit in swept else 0), len(numbers))
        for (circuit, _), repeat in zip(keys, repeats_of(keys), strict=True)
    ]
