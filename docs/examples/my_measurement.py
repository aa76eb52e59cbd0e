"""Pauli measurements with a detector that sometimes sees nothing, which is outcome 2."""

import numpy as np

import torchqst as qst
from torchqst.measurement import LocalPOVM


class LossyPauli(LocalPOVM):
    """Outcomes 0 and 1 are detected with the probabilities `efficiency`, and otherwise lost."""

    def __init__(self, n: int, efficiency: tuple[float, float] = (0.9, 0.6)) -> None:
        ideal = qst.povms.pauli(n)
        seen = ideal.effects * np.reshape(efficiency, (2, 1, 1))  # (n, bases, outcomes, 2, 2)
        lost = np.eye(2) - seen.sum(axis=2, keepdims=True)
        effects = np.concatenate([seen, lost], axis=2)
        super().__init__(effects, ideal.choices, name="lossy Pauli bases")
