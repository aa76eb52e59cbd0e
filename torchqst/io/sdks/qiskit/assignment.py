"""Which setting each run measured, and on which state."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torchqst.circuits.measuring import REGISTER, fingerprint
from torchqst.errors import InputError, shown
from torchqst.io.sdks.qiskit.runs import Run, chosen_clbits
from torchqst.io.sdks.shot_arrays import Settings, by_setting, in_order, pauli_codes
from torchqst.io.table import Column
from torchqst.measurement import POVM

_OTHER_POVM = (
    "the circuits were made for another POVM. Pass the one that measurement_circuits was given, "
    "with the same seed."
)
# 3^9 circuits are more than a job holds.
_LONGEST_PERIOD = 8


def periodic_bases(n: int, period: int) -> list[str]:
    """XX…X, XX…Y and so on to ZZ…Z on `period` sites, repeated along the chain."""
    return [("".join(cell) * n)[:n] for cell in itertools.product("XYZ", repeat=period)]


def stated_basis(run: Run, register: str | None, clbits: list[int] | None) -> str | None:
    """The Pauli basis of the chosen clbits, where the metadata of the run's circuit tells it."""
    own, basis = run.registers.get(REGISTER, []), run.tag.get("basis")
    if basis is None and "povm" in run.tag:
        # The first release wrote only a checksum of the settings.
        basis = _usual_settings(len(own)).get(run.tag["povm"], {}).get(run.tag["setting"])
    if basis is None or (chosen := chosen_clbits(run, register, clbits)) is None:
        return basis
    letters = dict(zip(own, basis, strict=False))
    return "".join(map(letters.__getitem__, chosen)) if set(chosen) <= set(letters) else None


@lru_cache(1)
def _usual_settings(n: int) -> dict[int, dict[int, str]]:
    usual = (periodic_bases(n, period + 1) for period in range(min(n, _LONGEST_PERIOD)))
    return {fingerprint(pauli_codes(bases), 2): dict(enumerate(bases)) for bases in usual}


def settings_of(
    runs: Sequence[Run], povm: Settings, register: str | None, clbits: list[int] | None
) -> tuple[POVM | list[str], list[int]]:
    """What was measured, and each run's setting. Where metadata came back, the order is free."""
    stated = [] if isinstance(povm, POVM) else [stated_basis(r, register, clbits) for r in runs]
    if runs[0].key is not None:
        if povm is not None:
            raise InputError("the keys name the bases already. Leave povm out, or pass a list.")
        for run, basis in zip(runs, stated, strict=True):
            if basis and basis != _spelt(run.key):
                raise InputError(
                    f"the result under {shown(run.key)} is of a circuit that measured "
                    f"{shown(basis)}. A basis lists site 0 first."
                )
        stated = [run.key for run in runs]
    if stated and None not in stated:
        given: Any = stated if povm is None else by_setting(runs, povm)[1]
        if not set(map(_spelt, stated)) <= set(map(_spelt, given)):
            raise InputError(_OTHER_POVM)
        column = Column.of(stated)
        return column.values, column.codes.tolist()
    measured = by_setting(runs, povm)[1]
    if isinstance(measured, POVM):
        local, count = measured.local, measured.settings
        mark = None if local is None else fingerprint(local.choices, local.base)
    else:
        is_own = chosen_clbits(runs[0], register, clbits) in (None, runs[0].registers.get(REGISTER))
        count, mark = len(measured), fingerprint(pauli_codes(measured), 2) if is_own else None
    if mark is not None and all(run.tag for run in runs):
        if {run.tag["povm"] for run in runs} != {mark}:
            raise InputError(_OTHER_POVM)
        return measured, [run.tag["setting"] for run in runs]
    # Each point of a Sampler's sweep is a setting, or else each of its circuits.
    circuits = (np.cumsum([run.point == 0 for run in runs]) - 1).tolist()
    by_circuit = len(runs) != count and circuits[-1] + 1 == count
    return measured, circuits if by_circuit else in_order(len(runs), count)


def _spelt(basis: Any) -> str:
    return "".join(basis.upper().split())


def repeats_of(keys: Sequence[Hashable]) -> list[int]:
    """For each key, how many times it came before."""
    seen: dict[Hashable, Iterator[int]] = defaultdict(itertools.count)
    return [next(seen[key]) for key in keys]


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
