"""The largest probability of an outcome, p_max, and the paper's γ = K·p_max.

A measurement with several settings counts as one POVM that chooses among them uniformly.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchqst.errors import InputError
from torchqst.measurement.base import POVM, SiteEffects
from torchqst.tensor import MPO, trains
from torchqst.tensor.trains import Train

_MOST_OUTCOMES = 2**28
_CHUNK_ENTRIES = 2**20
_BEAM = 256
_SEARCHED_SETTINGS = 32


@dataclass(frozen=True)
class Bracket:
    """A value that is certain to lie from `low` to `high`."""

    low: float
    high: float

    @property
    def exact(self) -> bool:
        return self.low == self.high


def max_probability(state: MPO, povm: POVM) -> Bracket:
    """p_max: exact for a global measurement and up to 2^28 outcomes, and bracketed beyond.

    Args:
        state: An MPO.
        povm: The measurement.

    Returns:
        A range from `low` to `high` that is certain to hold the largest probability of an outcome.

    Examples:
        >>> round(max_probability(qst.states.product(2), qst.povms.local_sic(2)).high, 9)
        0.25
    """
    return _bracket(state, povm, -math.log(povm.settings))


def gamma(state: MPO, povm: POVM) -> Bracket:
    """γ(ρ), which is 1 if all outcomes are equally likely. Exact where `max_probability` is.

    Args:
        state: An MPO.
        povm: The measurement.

    Returns:
        A range from `low` to `high` that is certain to hold γ.

    Examples:
        >>> round(gamma(qst.states.product(3), qst.povms.mub(3)).high, 9)
        8.0
    """
    return _bracket(state, povm, povm.width * math.log(povm.base))


def _bracket(state: MPO, povm: POVM, log_factor: float) -> Bracket:
    if (state.n, state.d) != (povm.n, povm.d):
        raise InputError(f"{state!r} does not have the sites of {povm!r}.")
    state = state.normalize().reordered()
    if povm.design is not None:
        low = high = math.log(povm.design.probabilities(state).max())
    elif povm.local is not None:
        low, high = _local(state, povm.local)
    else:
        raise InputError(f"the largest probability cannot be found for {povm!r}.")
    with np.errstate(over="ignore"):
        return Bracket(*np.exp(np.array([low, high]) + log_factor).tolist())


def _local(state: MPO, povm: SiteEffects) -> tuple[float, float]:
    """Bounds on the logarithm of the largest probability within any setting."""
    cores = state.to_train()
    vectors = torch.from_numpy(povm.vectors).to(state.device)

    def probabilities(choices: np.ndarray) -> Train:
        sites = zip(vectors, choices.tolist(), cores, strict=True)
        return [effects[basis] @ core for effects, basis, core in sites]

    if povm.settings * povm.base**povm.n <= _MOST_OUTCOMES:
        largest = math.log(max(_largest(probabilities(choices)) for choices in povm.choices))
        return largest, largest
    low = max(_beam(probabilities(choices)) for choices in povm.choices[:_SEARCHED_SETTINGS])
    # All settings together take their effects from among all the bases of each site.
    merged = [effects.flatten(0, 1) @ core for effects, core in zip(vectors, cores, strict=True)]
    return low, max(low, _block_bound(merged))


def _product(cores: Train) -> Tensor:
    """(left bond, all site indices, right bond)."""
    total = cores[0]
    for core in cores[1:]:
        total = torch.tensordot(total, core, dims=1).flatten(1, 2)
    return total


def _largest(train: Train) -> float:
    """The largest entry, from all of them."""
    if len(train) == 1:
        return float(train[0].max())
    half = len(train) // 2
    left, right = _product(train[:half])[0], _product(train[half:])[..., 0]
    chunks = left.split(max(1, _CHUNK_ENTRIES // right.shape[1]))
    return max(float((chunk @ right).max()) for chunk in chunks)


def _beam(train: Train) -> float:
    """The logarithm of one large entry, found by extending the likeliest beginnings."""
    rests = [train[0].new_ones(1)]
    for core in train[:0:-1]:
        rest = core.sum(1) @ rests[0]
        rests.insert(0, rest / rest.norm())
    beam, log_scale = train[0].new_ones(1, 1), 0.0
    for core, rest in zip(train, rests, strict=True):
        beam = torch.tensordot(beam, core, dims=1).flatten(0, 1)
        weights, best = (beam @ rest).topk(min(_BEAM, len(beam)))
        beam, log_scale = beam[best] / weights[0], log_scale + math.log(weights[0])
    return log_scale


def _block_bound(train: Train) -> float:
    """An entry is a product of blocks of sites, so at most that of the blocks' largest norms."""
    cores, total = trains.right_orthogonalize(train)
    room = _CHUNK_ENTRIES / max(core.shape[2] for core in cores) ** 2
    sites = max(1, int(math.log(max(room, 1), cores[0].shape[1])))
    for start in range(0, len(cores), sites):
        total = total + _product(cores[start : start + sites]).norm(dim=(0, 2)).max().log()
    return float(total)
