"""Dividing an experiment into smaller independent ones."""

import numpy as np

from torchqst.measurement import Counts
from torchqst.measurement.readout import recalibrated

_MANY_SETTINGS = 200
# Quarters cost a third of what halves do, but need this many shots for each parameter of a site.
_SHOTS_A_PARAMETER = 100


def has_random_settings(data: Counts) -> bool:
    """Whether the settings look like a sample: many, none dominant, and not all that there are."""
    povm, used = data.povm.local, int(np.count_nonzero(data.setting_shots))
    return (
        povm is not None
        and _MANY_SETTINGS <= used < povm.effects.shape[1] ** min(data.n, 64)
        and data.setting_shots.max() <= 4 * data.shots / _MANY_SETTINGS
    )


def number_of_parts(data: Counts, freedom: int) -> int:
    return 4 if data.shots / 4 >= _SHOTS_A_PARAMETER * freedom / data.n else 2


def divide(data: Counts, parts: int, rng: np.random.Generator) -> list[Counts]:
    """Independent experiments, each with its share of the shots and of the readout calibration's.

    Random settings go to a part whole, since their shots share any error in the rotation and any
    drift. Of a fixed list of settings, each one's shots are divided.
    """
    if has_random_settings(data):
        used = rng.permutation(np.flatnonzero(data.setting_shots))
        found = [
            data.with_counts(data.counts * np.isin(data.setting, used[k::parts]))
            for k in range(parts)
        ]
    else:
        found, rest = [], data
        for left in range(parts, 1, -1):
            rest, part = rest.split(1 / left, rng)
            found.append(part)
        found.append(rest)
    for part, povm in zip(found, recalibrated(data.povm, parts, rng), strict=True):
        part.povm = povm
    return found
