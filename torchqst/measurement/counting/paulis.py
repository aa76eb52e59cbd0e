"""Pauli bases as files name them: with sites that are not measured, and with negative axes."""

import numpy as np

from torchqst.measurement import povms
from torchqst.measurement.base import POVM, SiteEffects
from torchqst.measurement.local import LocalPOVM
from torchqst.measurement.merging import distinct_rows

#: A small letter is the negative axis.
SIGNED = "XYZIxyz"
_UNSIGNED = (povms.PAULI_LABELS, povms.PAULI_LABELS + "I")


def is_pauli(povm: POVM) -> bool:
    """Whether its settings are Pauli bases, with or without readout error and unmeasured sites."""
    return povm.local is not None and povm.local.labels in _UNSIGNED


def is_ideal_pauli(povm: SiteEffects) -> bool:
    if povm.labels not in _UNSIGNED:
        return False
    ideal = povms.from_bases(list(povm.labels or "")).effects
    return povm.effects.shape[1:] == ideal.shape[1:] and bool((povm.effects == ideal).all())


def signed_bases(choices: np.ndarray) -> LocalPOVM:
    """`choices` (settings, n) are places in `SIGNED`."""
    if choices.max() <= povms.UNMEASURED:
        return povms.from_bases(choices)
    plain = povms.from_bases(np.full((1, choices.shape[1]), povms.UNMEASURED))
    effects = np.concatenate([plain.effects, plain.effects[:, :3, ::-1]], axis=1)
    return LocalPOVM(effects, choices, name=plain.name, labels=SIGNED)


def unsigned(
    povm: SiteEffects, setting: np.ndarray, outcomes: np.ndarray
) -> tuple[LocalPOVM, np.ndarray, np.ndarray]:
    """The same shots along positive axes. A readout error would have to be mirrored too."""
    choices, index = distinct_rows(povm.choices % 4)
    flipped = outcomes.astype(np.uint8) ^ (povm.choices > povms.UNMEASURED)[setting]
    return povms.from_bases(choices), index[setting], flipped
