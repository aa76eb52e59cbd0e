"""The two conventions in which programs differ: which end is site 0, and the sign of i."""

import copy
from typing import TypeVar

from torchqst.tensor import MPO, PurifiedMPO

Chain = TypeVar("Chain", bound=MPO | PurifiedMPO)


def reversed_sites(state: Chain) -> Chain:
    """The same state with site j renamed n - 1 - j, which `target_order=reversed` asks for."""
    result = copy.copy(state)
    result.cores = tuple(core.permute(3, 1, 2, 0).contiguous() for core in reversed(state.cores))
    result.order = [state.n - 1 - site for site in reversed(state.order)]
    return result


def conjugated(state: Chain) -> Chain:
    """The complex conjugate, which `target_conjugate=true` asks for. Each Y changes its sign."""
    result = copy.copy(state)
    result.cores = tuple(core.conj().resolve_conj() for core in state.cores)
    return result
