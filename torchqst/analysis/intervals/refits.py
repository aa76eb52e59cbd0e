"""Other states that the same experiment could have given, from which all intervals follow.

The solver's own model is of no use here. It was chosen to predict well, so it is shrunk towards a
product on mixed states and often exactly pure on nearly pure ones, and its refits share that bias.
All refits are therefore made in a wide model: no penalty, and room for any noise on each site.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torchqst.measurement import Counts
from torchqst.randomness import stream
from torchqst.solvers.group import Group
from torchqst.solvers.likelihood import lbfgs
from torchqst.solvers.likelihood.models.model import Chain, Model
from torchqst.solvers.likelihood.models.size import Size
from torchqst.solvers.likelihood.objectives import Likelihood, Penalized, Term, on_parameters
from torchqst.tensor import MPO, PurifiedMPO

# A refit ends when a round of iterations gains less than this, in nats a degree of freedom.
_TOLERANCE = 0.003
_MOST_ROUNDS = 16
_LARGEST_KRAUS = 16
# The rewards for a unit of a quantity, and of one site's purity: a gentle one in nats, and a hard
# one in nats a shot.
_REWARDS, _PURITY_REWARDS = (20.0, 0.02), (5.0, 0.1)
_HARD_ROUNDS = 6
# The 95% point of a likelihood ratio, in nats, and what a degree of freedom adds for the two
# fits' unequal convergence.
_ALLOWED_COST, _ALLOWED_SLACK = 1.92, 0.01
_MANY_SETTINGS = 200
_CACHED_ENTRIES = 2**24


def has_random_settings(data: Counts) -> bool:
    """Whether the settings look like a sample: many, none dominant, and not all that there are."""
    povm, used = data.povm.local, int(np.count_nonzero(data.setting_shots))
    return (
        povm is not None
        and _MANY_SETTINGS <= used < povm.effects.shape[1] ** min(data.n, 64)
        and data.setting_shots.max() <= 4 * data.shots / _MANY_SETTINGS
    )


def halve(data: Counts, rng: np.random.Generator) -> tuple[Counts, Counts]:
    """Two independent experiments of half the size.

    Random settings go to one half or the other whole, since their shots share any error in the
    rotation and any drift. Of a fixed list of settings, each one's shots are divided.
    """
    if not has_random_settings(data):
        return data.split(0.5, rng)
    used = np.flatnonzero(data.setting_shots)
    first = data.counts * np.isin(data.setting, rng.permutation(used)[::2])
    return data.with_counts(first), data.with_counts(data.counts - first)


class Extreme(NamedTuple):
    """A fit that was pushed away from the central one."""

    x: Tensor
    #: The share of the way to it that the likelihood allows, taken as a parabola; at most 1.
    share: float


class Refits:
    """Fits of the wide model, as its parameters, each started from one before it."""

    def __init__(
        self, data: Counts, start: PurifiedMPO, *, splits: int, seed: int, progress: bool = False
    ) -> None:
        self.data, self.device = data, start.cores[0].device
        self.order = start.order
        kraus = max(start.kraus, min(data.d**2, _LARGEST_KRAUS))
        self.model = Model(
            Size((1, *(max(2, b) for b in start.bond_dims), 1), kraus), data.d, self.device
        )
        self._states: dict[Tensor, MPO] = {}
        everything = self._likelihood(data)
        hidden = None if progress else True  # None: hidden unless on a terminal
        with tqdm(
            desc="error bars", total=3 + 2 * splits, unit=" refits", leave=False, disable=hidden
        ) as bar:
            x = self.model.parameters(Chain.of(start), 0.2, stream(seed, "wide model"))
            wide = self.model.chain(self._refit(everything, x, rounds=2 * _MOST_ROUNDS))
            #: The fit to all shots, its scaling renewed for the weights that its bonds now have.
            self.centre = self.model.parameters(wide, 0.0, stream(seed, "centre"))
            self._loss = everything.value(self.model.train(self.centre))
            bar.update()
            #: The fits whose site maps are as pure, and as mixed, as the data allow.
            self.purest, self.most_mixed = (
                self._push(everything, self.centre, self._site_purity, sign, _PURITY_REWARDS)
                for sign in (1, -1)
            )
            bar.update(2)
            #: The fits to the two halves of each split, one after the other.
            self.halves: list[Tensor] = []
            for split in range(splits):
                for half in halve(data, stream(seed, "halves", split)):
                    self.halves.append(self._refit(self._likelihood(half), self.centre))
                    bar.update()

    def state(self, x: Tensor) -> MPO:
        entries = (len(self.halves) + 3) * self.data.n * self.data.d**2 * self.model.size.kappa**4
        if entries > _CACHED_ENTRIES:
            return PurifiedMPO(self.model.purification(x).cores, order=self.order).to_mpo()
        if x not in self._states:
            self._states[x] = PurifiedMPO(
                self.model.purification(x).cores, order=self.order
            ).to_mpo()
        return self._states[x]

    def pushed(self, quantity: Term) -> list[Extreme]:
        """The fits with `quantity`, a number of order 1, as high and as low as the data allow.

        They start from the purest fit. A coherence across the chain is a product of one factor a
        site, so where a fit has lost it, no gradient would bring it back.
        """
        likelihood = self._likelihood(self.data)
        return [self._push(likelihood, self.purest.x, quantity, sign, _REWARDS) for sign in (1, -1)]

    def _push(
        self, likelihood: Likelihood, x: Tensor, tilt: Term, sign: int, rewards: tuple[float, float]
    ) -> Extreme:
        """Push hard, then gently: what the data fix springs back, and the rest stays.

        A gentle push alone goes nowhere, since L-BFGS creeps along a flat, curved valley.
        """
        shots = self.data.shots
        gentle, hard = sign * rewards[0], sign * max(rewards[0], rewards[1] * shots)
        x = self._refit(likelihood, x, tilt, hard, rounds=_HARD_ROUNDS)
        x = self._refit(likelihood, x, tilt, gentle)
        cost = (likelihood.value(self.model.train(x)) - self._loss) * shots
        allowed = _ALLOWED_COST + _ALLOWED_SLACK * self.model.degrees_of_freedom
        return Extreme(x, math.sqrt(allowed / max(cost, allowed)))

    def _likelihood(self, data: Counts) -> Likelihood:
        return Likelihood(data, self.device, Group())

    def _site_purity(self, train: Tensor) -> Tensor:
        """The sum of the purities of the site maps' Choi matrices."""
        return train.square().sum() / self.model.size.kappa**2

    def _refit(
        self,
        likelihood: Likelihood,
        x: Tensor,
        tilt: Term | None = None,
        reward: float = 0.0,
        *,
        rounds: int = _MOST_ROUNDS,
    ) -> Tensor:
        objective = likelihood if tilt is None else Penalized(likelihood, tilt, -reward)
        enough = _TOLERANCE * self.model.degrees_of_freedom / likelihood.data.shots
        return lbfgs.minimize(on_parameters(self.model, objective), x, enough=enough, epochs=rounds)
