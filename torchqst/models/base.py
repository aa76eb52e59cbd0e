"""A model: named parameters θ that give a state, and so the probability of each row.

p_k(θ) = tr(A_k·ρ(θ)) / tr ρ(θ)
"""

from collections.abc import Mapping
from types import MappingProxyType

import torch
from torch import Tensor

from torchqst.errors import InputError
from torchqst.measurement.base import Rows
from torchqst.tensor import MPO, PurifiedMPO, trains
from torchqst.tensor.doubling import double


class NoStateError(InputError):
    """Parameters at which a model gives no state. A step that meets them is shortened."""


class Model(torch.nn.Module):
    """A family of states. Write `forward`, and pass an instance as `reconstruct(model=...)`.

    Every parameter that requires a gradient is fitted, from the value that it has, in double
    precision. The fit works on a copy.

    Attributes:
        bounds: The least and greatest values of some parameters, by name. They may be infinite.

    Examples:
        >>> class Tilted(qst.Model):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.angle = torch.nn.Parameter(torch.tensor(0.3))
        ...     def forward(self):
        ...         ket = torch.stack([torch.cos(self.angle / 2), torch.sin(self.angle / 2)])
        ...         return qst.PurifiedMPO.from_mps([ket.reshape(1, 2, 1)])
        >>> data = qst.simulate(qst.states.product(1, pattern="+"), "pauli", 9000)
        >>> round(qst.reconstruct(data, model=Tilted()).parameters["angle"].value, 1)
        1.6
    """

    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def forward(self) -> MPO | PurifiedMPO:
        """The state, made with differentiable torch operations. Its trace need not be 1.

        Returns:
            An MPO or a PurifiedMPO.
        """
        raise InputError(f"{type(self).__name__} needs a method forward that returns its state.")

    def penalty(self) -> Tensor:
        """Nats that are added to the negative log-likelihood of all the shots.

        Returns:
            A number that depends on the parameters; 0 by default.
        """
        return torch.zeros(())

    def log_prob(self, rows: Rows) -> Tensor:
        """The logarithm of each row's probability.

        Args:
            rows: The effects of some outcomes.

        Returns:
            (rows,)
        """
        return rows.log_values(checked_train(self, rows))

    def state(self) -> MPO:
        """The state at the present parameters.

        Returns:
            An MPO of trace 1, without gradients.
        """
        with torch.no_grad():
            train, order = unit_train(self)
        return MPO(MPO.from_train(train).cores, order=order)


def unit_train(model: Model) -> tuple[trains.Train, list[int]]:
    """The model's state as a real train of trace 1, and the site of each core."""
    state, name = model(), type(model).__name__
    if isinstance(state, PurifiedMPO):
        train = trains.map_cores(double, state.cores)
    elif isinstance(state, MPO):
        train = state.to_train()
    else:
        raise InputError(f"{name}.forward must return an MPO or a PurifiedMPO, not {state!r:.60}.")
    sign, log_modulus = trains.log_trace([core.detach() for core in train])
    if not (sign > 0 and log_modulus.isfinite()):
        raise NoStateError(f"the state of {name} has no positive, finite trace.")
    return trains.unit_trace(train), state.order


def checked_train(model: Model, rows: Rows) -> Tensor:
    """The stacked train. The kernel takes ln|p|, so negative probabilities would win unnoticed."""
    cores = trains.stack(unit_train(model)[0])
    values = rows.values(cores.detach())
    if values.min() < -1e-9 * values.max():
        raise NoStateError(
            f"{type(model).__name__} gives an outcome the probability {values.min():.2g}. Give its "
            "parameters `bounds` and starting values for which its state is positive."
        )
    return cores
