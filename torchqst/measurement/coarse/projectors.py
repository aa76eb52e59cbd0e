"""Clicks behind product projectors that need not add up to the identity."""

from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from torchqst import validate
from torchqst.errors import InputError
from torchqst.measurement import povms
from torchqst.measurement.base import POVM
from torchqst.measurement.coarse.rows import DerivedRows
from torchqst.tensor.basis import coefficients
from torchqst.tensor.mpo import MPO

_KETS = povms.PAULI_UNITARIES.reshape(6, 2).conj()
_MATRICES = np.concatenate([_KETS[:, :, None] * _KETS[:, None, :].conj(), [np.eye(2)]])
_VECTORS = coefficients(_MATRICES)
_IDENTITY = 6
# Their Gram matrix is formed. Six sites take 4^6.
_MOST_PROJECTORS = 4096
_MOST_SITES = 12


class Projectors(POVM):
    """A click is behind projector k with probability t_k·tr(P_k ρ) / Σ_l t_l·tr(P_l ρ).

    This is the exact likelihood of Poisson counts from a steady source of unknown brightness,
    given their total. `states` (projectors, n) holds 2·basis + outcome of the Pauli eigenstates,
    or 6 for a site with no analyser; `exposures` holds the times t_k, in any unit.
    """

    name = "projectors"
    d = 2
    settings = width = 1

    def __init__(self, states: np.ndarray, exposures: np.ndarray) -> None:
        if states.dtype.kind not in "iu" or states.ndim != 2 or not states.size:
            raise InputError(f"projectors must be integers (projectors, n), not {states.shape}.")
        if states.min() < 0 or states.max() > _IDENTITY:
            raise InputError("projectors must hold 2·basis + outcome, or 6 for the identity.")
        plain = exposures.shape == (len(states),) and exposures.dtype.kind in "iuf"
        if not plain or not (np.isfinite(exposures) & (exposures > 0)).all():
            raise InputError("each projector needs one exposure above 0.")
        self.base = validate.integer(
            "the number of projectors", len(states), minimum=2, maximum=_MOST_PROJECTORS
        )
        self.n = validate.integer("the projectors' sites", states.shape[1], maximum=_MOST_SITES)
        self.states, self.exposures = states.astype(np.uint8), exposures.astype(float)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"projectors": self.states, "exposures": self.exposures}

    def is_complete(self) -> bool:
        """Whether their rates fix a state."""
        needed = 4**self.n
        return self.base >= needed and np.linalg.matrix_rank(self._gram(), hermitian=True) == needed

    def rows(self, setting: np.ndarray, outcomes: np.ndarray, device: torch.device) -> DerivedRows:
        exposures = torch.from_numpy(self.exposures).to(device)
        index = torch.from_numpy(outcomes[:, 0].astype(np.int64)).to(device)

        def shares(values: Tensor) -> Tensor:
            rates = exposures * values[1:]
            # The trace keeps a value proportional to ρ, as it is for any other measurement.
            return values[0] * rates[index] / rates.sum()

        return DerivedRows(self.states, _VECTORS, shares, device)

    def frame(self, weights: np.ndarray, device: torch.device) -> NoReturn:
        self.conditioning(weights)

    def conditioning(self, weights: np.ndarray) -> NoReturn:
        raise InputError(
            "least squares needs probabilities that are linear in the state, and those of "
            "projectors with an unknown rate are not. Use solver=mle."
        )

    def sample(self, state: MPO, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        every = np.arange(self.base)[:, None]
        shares = self.rows(setting, every, torch.device("cpu")).probabilities(state)
        return rng.choice(self.base, (len(setting), 1), p=shares / shares.sum())

    def marginals(
        self, setting: np.ndarray, outcomes: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        rates = np.bincount(outcomes[:, 0], counts, self.base) / self.exposures
        # Linear inversion, as Σ weights_k·P_k. The ridge serves lists that are not independent.
        weights = np.linalg.solve(self._gram() + 1e-9 * np.eye(self.base), rates)
        traces = np.where(self.states == _IDENTITY, 2.0, 1.0)
        shares = weights[:, None] * traces.prod(1, keepdims=True) / traces
        estimates = np.einsum("kj,kjxy->jxy", shares, _MATRICES[self.states])
        total = weights @ traces.prod(1)
        return estimates / total if total > 0 else np.tile(np.eye(2) / 2 + 0j, (self.n, 1, 1))

    def _gram(self) -> np.ndarray:
        overlaps, gram = _VECTORS @ _VECTORS.T, np.ones((self.base, self.base))
        for column in self.states.T:
            gram *= overlaps[np.ix_(column, column)]
        return gram
