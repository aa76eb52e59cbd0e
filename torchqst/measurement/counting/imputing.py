"""Counts as perfect detectors might have given them, for the checks that need a local POVM."""

import numpy as np

from torchqst.measurement.counts import Counts
from torchqst.measurement.detectors.base import Detected
from torchqst.tensor.mpo import MPO


def imputed(data: Counts, state: MPO, rng: np.random.Generator) -> Counts:
    """Counts of the analysers, drawn given `data` and `state`, whose chain has the columns' order.

    If `state` is the one that was measured, they are distributed exactly as its ideal shots, so any
    test of it keeps its rate of false alarms. Counts without such detectors stay as they are.
    """
    if not isinstance(povm := data.povm, Detected):
        return data
    shots = data.setting, data.outcomes, data.counts
    setting, outcomes, counts = povm.imputed(state, shots, rng)
    if not counts.any():  # a few shots, all taken for background
        setting, outcomes, counts = shots
    return Counts(povm.analysers, outcomes, counts, setting=setting)
