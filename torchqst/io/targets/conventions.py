"""The conventions in which programs differ: how sites are numbered, and the sign of i."""

import copy
from collections.abc import Sequence
from typing import TypeVar

from torchqst.errors import InputError
from torchqst.tensor import MPO, PurifiedMPO

Chain = TypeVar("Chain", bound=MPO | PurifiedMPO)


def reversed_sites(state: Chain) -> Chain:
    """The same state with site j renamed n - 1 - j, which `target_order=reversed` asks for."""
    result = copy.copy(state)
    result.cores = tuple(core.permute(3, 1, 2, 0).contiguous() for core in reversed(state.cores))
    result.order = [state.n - 1 - site for site in reversed(state.order)]
    return result


def renumbered(state: Chain, order: Sequence[int]) -> Chain:
    """The state whose site j is site `order[j]` of this one."""
    if sorted(order) != list(range(state.n)):
        raise InputError(f"target_order must list each of the sites 0 to {state.n - 1} once.")
    result, number = copy.copy(state), {site: j for j, site in enumerate(order)}
    result.order = [number[site] for site in state.order]
    return result


def conjugated(state: Chain) -> Chain:
    """The complex conjugate, which `target_conjugate=true` asks for. Each Y changes its sign."""
    result = copy.copy(state)
    result.cores = tuple(core.conj().resolve_conj() for core in state.cores)
    return result
