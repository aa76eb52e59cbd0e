"""Rows whose values are simple functions of the values of some product operators."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchqst.measurement.local import LocalPOVM, LocalRows
from torchqst.tensor import trains
from torchqst.tensor.basis import coefficients
from torchqst.tensor.derivatives import is_differentiated
from torchqst.tensor.mpo import MPO
from torchqst.tensor.trains import Train

_SMALLEST = 1e-30


class DerivedRows:
    """Row k has the value `combine(v)[k]`, where v[0] = tr ρ and v[1 + i] is that of product i.

    Product i is ⊗_j vectors[j, codes[i, j]], from `vectors` (n, effects, d²); the code after the
    last effect is the identity. Where `combine` is not linear, `adjoint` and `add_to` take its
    slope at the maximally mixed state.
    """

    def __init__(
        self,
        codes: np.ndarray,
        vectors: np.ndarray,
        combine: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> None:
        n, effects, size = vectors.shape
        identity = coefficients(np.eye(math.isqrt(size)) + 0j)
        vectors = np.concatenate([vectors, np.tile(identity, (n, 1, 1))], axis=1)
        codes = np.insert(codes.astype(np.min_scalar_type(effects)), 0, effects, axis=0)
        self._products = LocalRows(codes, torch.from_numpy(vectors).to(device), 1, len(codes))
        self._combine = combine
        mixed = (vectors[..., 0] / identity[0])[range(n), codes].prod(1)
        self._mixed = torch.from_numpy(mixed).to(device)

    @classmethod
    def of(
        cls,
        povm: LocalPOVM,
        setting: np.ndarray,
        outcomes: np.ndarray,
        combine: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> "DerivedRows":
        """With some rows of `povm` as the products."""
        vectors = povm.vectors.reshape(povm.n, -1, povm.d**2)
        return cls(povm.codes(setting, outcomes), vectors, combine, device)

    def values(self, cores: Tensor) -> Tensor:
        return self._combine(self._products.values(cores.double()))

    def log_values(self, cores: Tensor) -> Tensor:
        return self.values(cores).clamp_min(_SMALLEST).log()

    def log_likelihood(self, cores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        # 1 - ⟨P⟩ cancels, so single precision will not do.
        exact = cores.double()
        total, slope = _with_gradient(
            lambda v: weights @ self._combine(v).clamp_min(_SMALLEST).log(),
            self._products.values(exact),
            weights,
        )
        return total, self._products.adjoint(exact, exact, slope).to(cores.dtype)

    def adjoint(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        return self._products.adjoint(left, right, self._on_products(weights))

    def add_to(self, train: Train, weights: Tensor, max_bond: int) -> tuple[Train, Tensor]:
        return self._products.add_to(train, self._on_products(weights), max_bond)

    def probabilities(self, state: MPO) -> np.ndarray:
        return self.values(trains.stack(state.to_train()).cpu()).clamp(0, 1).numpy()

    def _on_products(self, weights: Tensor) -> Tensor:
        return _with_gradient(lambda v: weights.double() @ self._combine(v), self._mixed, weights)[
            1
        ]


def is_counted(background: np.ndarray) -> bool:
    """Whether a background has shot noise of its own, as whole numbers that differ suggest."""
    return bool((background == background.round()).all() and np.ptp(background))


def _with_gradient(
    function: Callable[[Tensor], Tensor], at: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    if is_differentiated(at, weights):
        gradient, value = torch.func.grad_and_value(function)(at)
        return value, gradient
    with torch.inference_mode(False), torch.enable_grad():
        at = at.clone().requires_grad_()
        value = function(at)
        return value.detach(), torch.autograd.grad(value, at)[0]
