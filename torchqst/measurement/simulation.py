"""A simulated experiment."""

from collections.abc import Sequence

import numpy as np

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.measurement.base import POVM
from torchqst.measurement.counts import Counts
from torchqst.randomness import stream
from torchqst.tensor.mpo import MPO


def simulate(
    state: MPO, povm: POVM, shots: int | Sequence[int] | np.ndarray, *, seed: int = 0
) -> Counts:
    """Measure `state` `shots` times, spread evenly over the settings or given for each of them."""
    if (state.n, state.d) != (povm.n, povm.d):
        raise InputError(
            f"the state has {state.n} sites of dimension {state.d}, but the measurement is for "
            f"{povm.n} of dimension {povm.d}."
        )
    rng = stream(seed, "shots")
    most = limits.MAX_TABLE_ENTRIES // (povm.width + 16)
    if np.ndim(shots) == 0:
        total = validate.integer("shots", shots, maximum=most)
        per_setting = np.full(povm.settings, total // povm.settings)
        per_setting[rng.choice(povm.settings, total % povm.settings, replace=False)] += 1
    else:
        per_setting = np.asarray(shots)
        if (
            per_setting.shape != (povm.settings,)
            or per_setting.dtype.kind not in "iu"
            or per_setting.min() < 0
        ):
            raise InputError(f"shots must be one number, or {povm.settings} counts, one a setting.")
        validate.integer("shots", per_setting.sum(), maximum=most)
    setting = np.repeat(np.arange(povm.settings), per_setting)
    return Counts(povm, povm.sample(state, setting, rng), setting=setting)
