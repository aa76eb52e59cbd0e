"""A purification, and then perhaps a channel on each site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchqst.solvers.likelihood.models.noise import (
    AnyChannel,
    Channels,
    Depolarizing,
    depolarizing,
)
from torchqst.solvers.likelihood.models.purification import Isometries
from torchqst.solvers.likelihood.models.size import Size
from torchqst.tensor import MPO, PurifiedMPO, trains
from torchqst.tensor.derivatives import is_differentiated, refuse
from torchqst.tensor.doubling import double, shell_order
from torchqst.tensor.native import COMPILED_SITES

if TYPE_CHECKING:
    from torchqst.solvers.likelihood.models.on_host import OnHost

#: The depolarising rate from which a fit starts, where nothing is known of the noise.
FIRST_RATE = 0.03

_NOT_DIFFERENTIABLE = "Model.linearized gives plain numbers. Differentiate Model.train instead."


@dataclass(frozen=True)
class Chain:
    """A state on the host, in the form that moves edit: it is the start of the next fit."""

    #: A purification's cores (left, d, K, right).
    cores: list[np.ndarray]
    #: Kraus operators (n, d², d, d) that follow it.
    channels: np.ndarray | None = None

    @classmethod
    def of(cls, state: PurifiedMPO) -> "Chain":
        return cls([core.cpu().numpy() for core in state.cores])

    @property
    def bonds(self) -> tuple[int, ...]:
        return (1, *(core.shape[3] for core in self.cores))

    def folded(self) -> "Chain":
        """The same state with the channels' operators in the Kraus index."""
        if self.channels is None:
            return self
        pairs = zip(self.channels, self.cores, strict=True)
        cores = (np.einsum("cij,ajkb->aikcb", operators, core) for operators, core in pairs)
        return Chain([core.reshape(*core.shape[:2], -1, core.shape[4]) for core in cores])


class _WithSlope(torch.autograd.Function):
    """A number whose gradient is `slope`. Passing that as grad_outputs would import SymPy."""

    @staticmethod
    def forward(ctx: Any, train: Tensor, slope: Tensor) -> Tensor:
        ctx.slope = slope
        return train.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.slope, None


class Model:
    """The states of one `size`. The parameters are the purification's, then the channels'."""

    def __init__(self, size: Size, d: int, device: torch.device) -> None:
        self.isometries = Isometries(size.bonds, d, size.kraus, device)
        self.size, self.d = size._replace(bonds=self.isometries.bonds), d
        self.channels: Channels | None = None
        if size.noise != "none":
            kind = Depolarizing if size.noise == "depolarizing" else AnyChannel
            self.channels = kind(len(size.bonds) - 1, d, device)
        self.degrees_of_freedom = self.isometries.degrees_of_freedom + (
            self.channels.degrees_of_freedom if self.channels else 0
        )
        # The identity on each bond, of norm 1, as a vector on the doubled bond.
        present = self.isometries.present
        self._identities = present.new_zeros(len(present), self.size.kappa**2)
        diagonal = shell_order(self.size.kappa).diagonal().tolist()
        self._identities[:, diagonal] = present / present.sum(1, keepdim=True).sqrt()
        self._on_host: OnHost | None = None
        if device.type == "cpu" and len(size.bonds) > COMPILED_SITES:
            from torchqst.solvers.likelihood.models import on_host

            self._on_host = on_host.OnHost(self.size, d, self.isometries.mask.numpy())

    def cores(self, x: Tensor) -> Tensor:
        """The right-isometric cores (n, κ, d, K, κ) of the state, channels included."""
        if self.channels is None:
            return self.isometries.cores(x)
        own, rest = x.split([self.isometries.count, self.channels.count])
        cores, operators = self.isometries.cores(own), self.channels.operators(rest)
        n, kappa, d = cores.shape[:3]
        folded = operators.transpose(1, 2).reshape(n, 1, -1, d) @ cores.flatten(3)
        return folded.view(n, kappa, d, -1, kappa)

    def train(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The state as a stacked real train, differentiably."""
        if self._on_host is None or is_differentiated(x):
            return double(self.cores(x)).to(dtype)
        return self._linearized(x, dtype)[0]

    def linearized(
        self, x: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The `train`, and the map that takes a gradient back from it to `x`.

        This is the fast way for a fit. A derivative of either result raises.
        """
        train, back = self._linearized(x, dtype)

        def guarded(slope: Tensor) -> Tensor:
            if is_differentiated(x, slope):
                return refuse(back(slope.detach()), _NOT_DIFFERENTIABLE, x, slope)
            return back(slope)

        return refuse(train, _NOT_DIFFERENTIABLE, x), guarded

    def _linearized(
        self, x: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        if self._on_host is not None:
            kind = np.float32 if dtype == torch.float32 else np.float64
            array, back = self._on_host(x.numpy(force=True), kind)
            return torch.from_numpy(array), lambda slope: torch.from_numpy(back(slope.numpy()))
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            train = self.train(x, dtype)

        def by_autograd(slope: Tensor) -> Tensor:
            with torch.enable_grad():
                return torch.autograd.grad(_WithSlope.apply(train, slope), x)[0]

        return train.detach(), by_autograd

    def unpadded(self, train: Tensor) -> trains.Train:
        """A stacked train of this model as cores of their own sizes."""
        return trains.unstack(train.double(), [bond**2 for bond in self.size.bonds[1:-1]])

    def state(self, x: Tensor) -> MPO:
        return MPO.from_train(self.unpadded(self.train(x)))

    def correlation(self, train: Tensor) -> Tensor:
        """The penalty: the squared norm of all that the site maps take from or put on a bond.

        It is 0 only for a product state, and leaves the one-site states free.
        """
        identities = self._identities.to(train.dtype)
        plain = identities[:-1, None] @ train.flatten(2)
        plain = plain.view(len(train), train.shape[2], -1) @ identities[1:, :, None]
        return train.square().sum(dtype=torch.float64) - plain.square().sum(dtype=torch.float64)

    def purification(self, x: Tensor) -> PurifiedMPO:
        bonds = self.size.bonds
        return PurifiedMPO(
            core[:left, :, :, :right].clone()
            for core, left, right in zip(self.cores(x), bonds, bonds[1:], strict=False)
        )

    def chain(self, x: Tensor) -> Chain:
        bonds, own = self.size.bonds, self.isometries.count
        padded = self.isometries.cores(x[:own]).cpu().numpy()
        cores = [
            c[:left, :, :, :right] for c, left, right in zip(padded, bonds, bonds[1:], strict=False)
        ]
        return Chain(
            cores, self.channels.operators(x[own:]).cpu().numpy() if self.channels else None
        )

    def parameters(self, start: Chain, spread: float, rng: np.random.Generator) -> Tensor:
        """Parameters near `start`, with entries of size `spread` for what it lacks."""
        if self.channels is None:
            start = start.folded() if self.size.kraus > 1 else start
            return self.isometries.parameters(start.cores, spread, rng)
        channels = start.channels
        if channels is None:
            channels = depolarizing(np.full(len(start.cores), FIRST_RATE), self.d)
        own = self.isometries.parameters(start.cores, spread, rng)
        return torch.cat([own, self.channels.parameters(channels, spread, rng)])
