"""Rows whose values are simple functions of the values of some product operators."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchqst.measurement.local import LocalRows
from torchqst.tensor import trains
from torchqst.tensor.derivatives import is_differentiated
from torchqst.tensor.mpo import MPO
from torchqst.tensor.trains import Train

_SMALLEST = 1e-30


class DerivedRows:
    """Row k has the value `combine(v)[k]`, where v[0] = tr ρ and v[1 + i] is that of product i.

    Product i is ⊗_j vectors[codes[i, j]], and vectors[-1] is the identity. Where `combine` is not
    linear, `adjoint` and `add_to` take its slope at the maximally mixed state.
    """

    def __init__(
        self,
        codes: np.ndarray,
        vectors: np.ndarray,
        combine: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> None:
        codes = np.insert(codes, 0, len(vectors) - 1, axis=0)
        table = torch.from_numpy(vectors).to(device).repeat(codes.shape[1], 1, 1)
        self._products = LocalRows(codes, table, 1, len(codes))
        self._combine = combine
        self._mixed = torch.from_numpy((vectors[:, 0] / vectors[-1, 0])[codes].prod(1)).to(device)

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
