"""Where a fit starts."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from torchqst import validate
from torchqst.errors import InputError
from torchqst.measurement import Counts
from torchqst.solvers.baselines import product_of_marginals
from torchqst.states.random import random_purification
from torchqst.tensor import MPO, PurifiedMPO, tangent, trains
from torchqst.tensor.trains import Train

_EXACT_ROWS = 5000
_POWER_STEPS = 15


class Init(Protocol):
    def state(
        self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device
    ) -> MPO | PurifiedMPO:
        """A start for a fit of MPO bond `bond`. The solver brings it to its own form and size."""


@dataclass(frozen=True)
class AutoInit:
    """The product of the measured one-site states. Maximum likelihood tries its own starts."""

    def state(self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device) -> MPO:
        return product_of_marginals(data, device)


@dataclass(frozen=True, kw_only=True)
class RandomInit:
    """A random MPDO, as in the paper."""

    kraus: int = 10

    def __post_init__(self) -> None:
        validate.integer("init.kraus", self.kraus)

    def state(
        self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device
    ) -> PurifiedMPO:
        kappa = math.isqrt(bond - 1) + 1
        return random_purification(data.n, data.d, kappa, int(self.kraus), rng).to(device)


@dataclass(frozen=True)
class SpectralInit:
    """The projection of Σ p̂_k·A_k, less the multiple of the identity that a 2-design adds to it.

    The TT-SVD is exact up to 5,000 distinct outcomes. Beyond them, repeated projection on the
    tangent space finds the approximation at a cost linear in their number.
    """

    def state(self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device) -> MPO:
        gain, shift = data.povm.spectral_terms()
        rows = data.povm.rows(data.setting, data.outcomes, device)
        weights = torch.from_numpy(gain * data.counts / data.shots).to(device)
        identity = trains.scale(trains.identity(data.n, data.d, device), shift)
        if len(data) <= _EXACT_ROWS or shift:
            return MPO.from_train(trains.unit_trace(rows.add_to(identity, weights, bond)[0]))
        train = widen(product_of_marginals(data, device).to_train(), bond, rng)
        for _ in range(_POWER_STEPS):
            space = tangent.TangentSpace(train)
            train, _ = space.retract(space.project(rows.adjoint(space.left, space.right, weights)))
        return MPO.from_train(trains.unit_trace(train))


@dataclass(frozen=True)
class GivenInit:
    """A known state, such as an earlier fit."""

    start: MPO | PurifiedMPO
    #: Whether it is the target. Maximum likelihood then also tries its own start.
    is_target: bool = False

    def state(
        self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device
    ) -> MPO | PurifiedMPO:
        if (self.start.n, self.start.d) != (data.n, data.d):
            raise InputError(
                f"the initial state has {self.start.n} sites of dimension {self.start.d}, but the "
                f"data have {data.n} of dimension {data.d}."
            )
        return self.start.to(device)


@dataclass(frozen=True)
class TargetInit:
    """The target, which the pipeline puts in its place. No solver sees the target otherwise."""

    def state(self, data: Counts, bond: int, rng: np.random.Generator, device: torch.device) -> MPO:
        raise InputError("init=target needs a target.")


def widen(train: Train, bond: int, rng: np.random.Generator) -> Train:
    """Nearly the same train with all bonds as large as `bond` allows.

    A step in the tangent space cannot leave a train's bond spaces by much, so the new directions
    matter although their weight is tiny. They are mostly operators on the sites next to the cut,
    where a chain's correlations usually are.
    """
    bonds = trains.largest_bonds(len(train), train[0].shape[1], bond)
    cores = []
    for core, left, right in zip(train, bonds, bonds[1:], strict=False):
        old_left, size, old_right = core.shape
        noise = torch.from_numpy(rng.standard_normal((left, size, right))).to(core.device)
        wide = noise * (core.norm() / math.sqrt(size * max(left, right) * old_left))
        wide[:old_left] *= 1e-3
        wide[:, :, :old_right] *= 1e-3
        wide[old_left:, :, old_right:] *= 0.5
        wide[:old_left, :, :old_right] = core
        cores.append(wide)
    return cores
