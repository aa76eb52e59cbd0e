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

# With more shots a row than this, float32 would limit the fit, and float64 costs little.
_SINGLE_PRECISION_SHOTS = 100


#: A number that autograd can differentiate with respect to the train.
Term: TypeAlias = Callable[[Tensor], Tensor]


class Objective(Protocol):
    group: Group
    #: The precision in which it wants the train.
    dtype: torch.dtype

    def __call__(self, train: Tensor) -> tuple[Tensor, Tensor]:
        """This process's share of the loss, and of its gradient with respect to `train`."""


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
        total, slope = self.rows.log_likelihood(train.to(self.dtype), self.frequencies)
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
        with torch.enable_grad():
            train = train.detach().requires_grad_()
            value = self.term(train) * (self.weight / self.group.size)
            return value.detach(), torch.autograd.grad(value, train)[0]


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

    def function(x: Tensor) -> tuple[float, Tensor]:
        train, back = model.linearized(x, objective.dtype)
        value, slope = objective(train)
        both = objective.group.sum(torch.cat([back(slope), value[None]]))
        return float(both[-1]), both[:-1]

    return function
