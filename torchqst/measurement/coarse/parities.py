"""Pauli strings of which only the eigenvalue was kept, as in a table of expectation values."""

import itertools

import numpy as np
import torch

from torchqst import limits, validate
from torchqst.errors import InputError, Notice, listed
from torchqst.measurement.base import POVM
from torchqst.measurement.coarse.rows import DerivedRows
from torchqst.measurement.local_frame import LocalFrame
from torchqst.tensor.basis import PAULI, coefficients
from torchqst.tensor.mpo import MPO

_MATRICES = np.stack([PAULI[letter] for letter in "XYZI"])
_VECTORS = coefficients(_MATRICES)
_IDENTITY = 3


class PauliParities(POVM):
    """Setting s has the two effects (I ± P_s)/2; outcome 0 is eigenvalue +1.

    `strings` (settings, n) holds the P_s, with X, Y, Z, I = 0, 1, 2, 3. A mean e of N shots is the
    counts N(1 ± e)/2, and has exactly their binomial likelihood.
    """

    name = "Pauli expectation values"
    d = base = 2
    width = 1

    def __init__(self, strings: np.ndarray) -> None:
        if strings.dtype.kind not in "iu" or strings.ndim != 2 or not strings.size:
            raise InputError(f"Pauli strings must be integers (settings, n), not {strings.shape}.")
        if strings.min() < 0 or strings.max() > _IDENTITY:
            raise InputError("Pauli strings must hold 0, 1, 2 and 3 for X, Y, Z and I.")
        self.strings = strings.astype(np.uint8)
        self.settings = len(strings)
        self.n = validate.integer("the number of sites", strings.shape[1], maximum=limits.MAX_SITES)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"parities": self.strings}

    def rows(self, setting: np.ndarray, outcomes: np.ndarray, device: torch.device) -> DerivedRows:
        used, index = np.unique(setting, return_inverse=True)
        place = torch.from_numpy(index + 1).to(device)
        sign = torch.from_numpy(1.0 - 2.0 * outcomes[:, 0]).to(device)
        vectors = np.tile(_VECTORS[:_IDENTITY], (self.n, 1, 1))
        return DerivedRows(
            self.strings[used], vectors, lambda v: (v[0] + sign * v[place]) / 2, device
        )

    def frame(self, weights: np.ndarray, device: torch.device) -> LocalFrame:
        # Σ_± ⟨A_±, ρ⟩·A_± = (tr ρ·I + ⟨P, ρ⟩·P)/2.
        maps = np.tile(_VECTORS[:, :, None] * _VECTORS[:, None, :], (self.n, 1, 1, 1))
        strings = np.insert(self.strings, 0, _IDENTITY, axis=0)
        halves = np.insert(weights, 0, weights.sum()) / 2
        return LocalFrame(maps, strings[halves > 0], halves[halves > 0], device)

    def conditioning(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        return float(weights.max() * np.exp2(self.n - 1)), np.tile(np.eye(4), (self.n, 1, 1))

    def sample(self, state: MPO, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        every = np.arange(self.settings)
        odd = self.rows(every, np.ones((self.settings, 1)), torch.device("cpu"))
        return (rng.random(len(setting)) < odd.probabilities(state)[setting])[:, None].view("u1")

    def marginals(
        self, setting: np.ndarray, outcomes: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        acts = self.strings != _IDENTITY
        single, site = (acts.sum(1) == 1)[setting], acts.argmax(1)[setting]
        cell = (site * 3 + self.strings[setting, site])[single]
        signed = np.bincount(cell, (counts * (1.0 - 2.0 * outcomes[:, 0]))[single], 3 * self.n)
        bloch = signed / np.maximum(np.bincount(cell, counts[single], 3 * self.n), 1)
        return (np.eye(2) + np.tensordot(bloch.reshape(self.n, 3), _MATRICES[:3], 1)) / 2

    def absent_strings(self) -> list[Notice]:
        """Whether every string on three adjacent sites is there, or every one of four sites."""
        strings, n, acts = self.strings, self.n, self.strings != _IDENTITY
        first, span = acts.argmax(1), n - acts[:, ::-1].argmax(1) - acts.argmax(1)
        for width in range(1, min(n, 4 if n == 4 else 3) + 1):
            rows = np.flatnonzero(span == width)
            there = {(first[r], *strings[r, first[r] : first[r] + width]) for r in rows}
            absent = [
                " ".join(f"{'XYZ'[k]}{start + j}" for j, k in enumerate(letters) if k < 3)
                for start in range(n - width + 1)
                for letters in itertools.product(range(4), repeat=width)
                if max(letters[0], letters[-1]) < 3 and (start, *letters) not in there
            ]
            if absent:
                return [
                    Notice("incomplete_settings", f"The expectation values lack {listed(absent)}.")
                ]
        return []
