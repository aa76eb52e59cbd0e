"""What a fit minimises, as a function of the state. All `train`s are stacked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from torchqst.measurement import Counts
from torchqst.solvers.group import Group
from torchqst.solvers.likelihood.lbfgs import Function
from torchqst.solvers.likelihood.models.model import Model
from torchqst.tensor.derivatives import is_differentiated, refuse

# With more shots a row than this, float32 would limit the fit, and float64 costs little.
_SINGLE_PRECISION_SHOTS = 100


#: A number that autograd can differentiate with respect to the train.
Term: TypeAlias = Callable[[Tensor], Tensor]


class Objective(Protocol):
    group: Group
    #: The precision in which it wants the train.
    dtype: torch.dtype

    def __call__(self, train: Tensor) -> tuple[Tensor, Tensor]:
        """This process's share of the loss, and of its gradient with respect to `train`.

        Both can be differentiated with respect to `train`.
        """


def _differentiably(term: Term, train: Tensor) -> tuple[Tensor, Tensor]:
    gradient, value = torch.func.grad_and_value(term)(train)
    return value, gradient


class Likelihood:
    """The negative log-likelihood of counts, in nats a shot."""

    def __init__(
        self, data: Counts, device: torch.device, group: Group, precision: str = "auto"
    ) -> None:
        self.data, self.group = data, group
        if precision == "auto":
            precision = "double" if data.shots > _SINGLE_PRECISION_SHOTS * len(data) else "single"
        self.dtype = torch.float64 if precision == "double" else torch.float32
        self.rows, self.frequencies = group.rows(
            data.povm, data.setting, data.outcomes, data.counts / data.shots, device
        )

    def __call__(self, train: Tensor) -> tuple[Tensor, Tensor]:
        train = train.to(self.dtype)
        if is_differentiated(train):
            # Rows may write their gradient out in a way that autograd cannot follow.
            return _differentiably(lambda at: -self.frequencies @ self.rows.log_values(at), train)
        total, slope = self.rows.log_likelihood(train, self.frequencies)
        return -total, -slope

    def value(self, train: Tensor) -> float:
        return -float(self.group.sum(self.frequencies @ self.rows.log_values(train.to(self.dtype))))

    def standard_error(self, a: Tensor, b: Tensor) -> float:
        """That of value(a) - value(b), as an estimate of the same for unlimited shots."""
        difference = self.rows.log_values(a.to(self.dtype)) - self.rows.log_values(b.to(self.dtype))
        moments = torch.stack([difference, difference**2]) @ self.frequencies
        mean, square = self.group.sum(moments).tolist()
        return (max(square - mean**2, 0) / self.data.shots) ** 0.5


@dataclass
class Plain:
    """A loss that autograd differentiates, and of which each process takes an equal share."""

    term: Term
    weight: float = 1.0
    group: Group = field(default_factory=Group)
    dtype: torch.dtype = torch.float64

    def __call__(self, train: Tensor) -> tuple[Tensor, Tensor]:
        if is_differentiated(train):
            return _differentiably(self._share, train)
        with torch.enable_grad():
            train = train.detach().requires_grad_()
            value = self._share(train)
            return value.detach(), torch.autograd.grad(value, train)[0]

    def _share(self, train: Tensor) -> Tensor:
        return self.term(train) * (self.weight / self.group.size)


class Penalized:
    """The likelihood plus `nats`·`term` over all shots. Negative `nats` push the term up."""

    def __init__(self, likelihood: Likelihood, term: Term, nats: float) -> None:
        self.group, self.dtype = likelihood.group, likelihood.dtype
        self._parts = likelihood, Plain(term, nats / likelihood.data.shots, self.group)

    def __call__(self, train: Tensor) -> tuple[Tensor, Tensor]:
        (value, slope), (cost, cost_slope) = (part(train) for part in self._parts)
        return value + cost, slope + cost_slope


def on_parameters(model: Model, objective: Objective) -> Function:
    """The objective and its gradient as a function of the model's parameters."""
    reason = (
        "on_parameters gives plain numbers. Differentiate objective(model.train(x))[0] instead."
    )

    def function(x: Tensor) -> tuple[float, Tensor]:
        is_followed = is_differentiated(x)
        train, back = model.linearized(x.detach() if is_followed else x, objective.dtype)
        value, slope = objective(train)
        both = objective.group.sum(torch.cat([back(slope), value[None]]))
        return float(both[-1]), refuse(both[:-1], reason, x) if is_followed else both[:-1]

    return function
