"""A model's parameters as one real vector θ, and their Fisher information.

    F = Σ_k n_k·g_k·g_kᵀ,   g_k = ∇ ln p_k(θ),   for the n_k shots of row k

The gradients are central differences, so `forward` needs no second derivative.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchqst.errors import InputError, listed, shown
from torchqst.measurement import Counts
from torchqst.measurement.base import Rows
from torchqst.models.base import Model, NoStateError, checked_train

MOST_PARAMETERS = 2000
# The relative step whose error, about its square, equals that of rounding.
_STEP = 1e-5
# The entries of the table of gradients. More rows than it holds are sampled.
_MOST_ENTRIES = 2**26


class Parameters:
    """Of a copy of `model`. A complex parameter counts as its real and its imaginary part."""

    def __init__(self, model: Model, device: torch.device) -> None:
        self.model, self.device = copy.deepcopy(model).to(device).double(), device
        named = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        for parameter in named.values():
            parameter.data = parameter.data.to(torch.promote_types(parameter.dtype, torch.float64))
        self._tensors = list(named.values())
        self.shapes = {name: tuple(_real(p).shape) for name, p in named.items()}
        sizes, title = list(map(math.prod, self.shapes.values())), type(model).__name__
        if not 0 < sum(sizes) <= MOST_PARAMETERS:
            raise InputError(
                f"{title} has {sum(sizes):,} parameters to fit, but 1 to {MOST_PARAMETERS:,} are "
                "supported. Make each a torch.nn.Parameter."
            )
        for name in model.bounds.keys() - named.keys():
            raise InputError(f"bounds names {shown(name)}, but {title} fits {listed([*named])}.")
        ends = [model.bounds.get(name, (-math.inf, math.inf)) for name in named]
        self.low, self.high = np.repeat(np.array(ends, float), sizes, axis=0).T
        #: Such as "field[3]".
        self.names = [
            name + f"{list(index)}" * bool(index)
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]
        start = self.get()
        is_within = (self.low <= start) & (start <= self.high) & (self.low < self.high)
        for index in np.flatnonzero(~is_within):
            raise InputError(
                f"{self.names[index]} starts at {start[index]:g}, which is not within its bounds, "
                f"{self.low[index]:g} to {self.high[index]:g}."
            )

    def get(self) -> np.ndarray:
        return _flat([parameter.detach() for parameter in self._tensors])

    def set(self, theta: np.ndarray) -> None:
        for parameter, part in zip(self._tensors, self.by_name(theta).values(), strict=True):
            _real(parameter.data).copy_(torch.as_tensor(part))

    def by_name(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(vector, np.cumsum(list(map(math.prod, self.shapes.values())))[:-1])
        return {n: p.reshape(s) for (n, s), p in zip(self.shapes.items(), parts, strict=True)}

    @torch.enable_grad()
    def loss(self, rows: Rows, weights: Tensor, penalty: float) -> tuple[float, np.ndarray]:
        """-Σ weights·ln p plus `penalty` times the model's own, and its gradient."""
        model = self.model
        if type(model).log_prob is Model.log_prob:
            # The kernel's own gradient is many times faster than autograd through it.
            cores = checked_train(model, rows)
            total, gradient = rows.log_likelihood(cores.detach(), weights)
            total = total + (gradient * (cores - cores.detach())).sum()
        else:
            total = weights @ model.log_prob(rows)
        loss = penalty * model.penalty().to(self.device) - total
        if not loss.requires_grad:
            raise InputError(
                f"the state of {type(model).__name__} has no gradient: use torch only."
            )
        found = torch.autograd.grad(loss, self._tensors, materialize_grads=True)
        return float(loss.detach()), _flat(list(found))

    @torch.no_grad()
    def fisher(self, data: Counts, most_rows: int | None = None) -> np.ndarray:
        """That of all the shots, at the present θ."""
        theta = self.get()
        size = min(most_rows or _MOST_ENTRIES // len(theta), len(data))
        some = np.sort(np.random.default_rng(0).choice(len(data), size, replace=False))
        rows = data.povm.rows(data.setting[some], data.outcomes[some], self.device)
        centre = self.model.log_prob(rows)

        def beside(index: int, step: float) -> tuple[Tensor, float]:
            """One side is enough at a bound."""
            moved = theta.copy()
            moved[index] = np.clip(theta[index] + step, self.low[index], self.high[index])
            try:
                self.set(moved)
                return self.model.log_prob(rows), moved[index]
            except NoStateError:
                return centre, theta[index]
            finally:
                self.set(theta)

        gradients = np.empty((len(theta), size))
        for index, step in enumerate(_STEP * np.maximum(abs(theta), 0.01)):
            (above, right), (below, left) = beside(index, step), beside(index, -step)
            gradients[index] = (above - below).numpy(force=True) / (right - left or step)
        gradients *= np.sqrt(data.counts[some] * len(data) / size)
        return gradients @ gradients.T


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return (
        torch.cat([_real(tensor).flatten() for tensor in tensors]).numpy(force=True).astype(float)
    )
