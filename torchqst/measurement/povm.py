"""What a solver may ask of a measurement. No solver knows more about a POVM than this.

A measurement has settings s, each a POVM {A_{s,o}} on the whole chain. A *row* is a pair of a
setting and an outcome. States come as real trains in the Hermitian basis of
`torchqst.tensor.basis`; *stacked* trains are single tensors (n, bond, d², bond), see
`torchqst.tensor.trains.stack`.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchqst.tensor.mpo import MPO
from torchqst.tensor.trains import Train


class Rows(Protocol):
    """The effects A_k of some rows, on a device."""

    def values(self, cores: Tensor) -> Tensor:
        """⟨A_k, ρ⟩ for each row, in float64, from a stacked train."""

    def log_values(self, cores: Tensor) -> Tensor:
        """ln ⟨A_k, ρ⟩ for each row, in float64, from a stacked positive state."""

    def log_likelihood(self, cores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Σ weights_k·ln ⟨A_k, ρ⟩ in float64, and its gradient in the dtype of the cores."""

    def adjoint(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        """For each site, Σ weights_k·A_k contracted with `left` before it and `right` after it."""

    def add_to(self, train: Train, weights: Tensor, max_bond: int) -> tuple[Train, Tensor]:
        """The exact TT-SVD of train + Σ weights_k·A_k, and the relative weight discarded."""


class Frame(Protocol):
    """F(ρ) = Σ_s w_s Σ_o ⟨A_{s,o}, ρ⟩·A_{s,o}: all outcomes, observed or not, with none listed."""

    def apply(self, train: Train) -> Train:
        """F(ρ) exactly, with the bonds that this takes."""

    def contract(self, left: Tensor, right: Tensor, cores: Tensor) -> Tensor:
        """As `Rows.adjoint`, for F of a stacked train."""

    def energy(self, cores: Tensor) -> Tensor:
        """⟨ρ, F(ρ)⟩ of a stacked train."""


class POVM(ABC):
    #: What a summary calls it.
    name: str
    n: int
    d: int
    #: The number of settings.
    settings: int
    #: An outcome is `width` digits, each below `base`.
    width: int
    base: int

    @abstractmethod
    def rows(self, setting: np.ndarray, outcomes: np.ndarray, device: torch.device) -> Rows:
        """The effects of the rows `setting` (rows,), `outcomes` (rows, width)."""

    @abstractmethod
    def frame(self, weights: np.ndarray, device: torch.device) -> Frame:
        """The frame operator with the weights w (settings,), which may all be zero."""

    @abstractmethod
    def conditioning(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """A number c and positive matrices G (n, d², d²) of norm about 1 with F ≈ c·⊗G."""

    @abstractmethod
    def sample(self, state: MPO, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One outcome (shots, width) for each entry of `setting`."""

    @abstractmethod
    def marginals(
        self, setting: np.ndarray, outcomes: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Linear estimates (n, d, d) of the one-site states; they need not be positive."""

    def spectral_terms(self) -> tuple[float, float]:
        """(a, b) such that a·Σ p̂_k·A_k + b·I, with p̂ = counts / M, is the spectral estimate.

        It is divided by its trace afterwards, so a matters only beside b.
        """
        return 1.0, 0.0
