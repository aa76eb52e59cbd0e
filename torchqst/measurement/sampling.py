"""Exact sampling of local measurements from an MPO, site by site, for all shots at once."""

import numpy as np
import torch
from torch import Tensor

from torchqst.errors import InputError
from torchqst.tensor.mpo import MPO

_CHUNK_ENTRIES = 2**18
# A conditional probability below this is no rounding error: the operator is not a state.
_NEGATIVE = -1e-3


def sample_local(
    state: MPO,
    vectors: np.ndarray,
    choices: np.ndarray,
    setting: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Outcomes (shots, n), each site's drawn from its distribution given those before it."""
    cores = state.normalize().to_train()
    device = state.device
    effects = torch.from_numpy(vectors).to(device)
    # traces[j] (bond, d²): site j left open, and all after it traced out.
    traces: list[Tensor] = []
    rest = cores[0].new_ones(1)
    for core in reversed(cores):
        traces.insert(0, core @ rest)
        rest = traces[0][:, 0] / traces[0][:, 0].norm()
    outcomes = np.empty((len(setting), state.n), dtype=np.min_scalar_type(vectors.shape[2] - 1))
    step = max(1024, _CHUNK_ENTRIES // max(core[0].numel() for core in cores))
    for start in range(0, len(setting), step):
        bases = torch.from_numpy(choices[setting[start : start + step]].T.astype(np.int64))
        uniform = torch.from_numpy(rng.random(bases.shape))
        drawn = _draw(cores, traces, effects, bases.to(device), uniform.to(device))
        outcomes[start : start + step] = drawn.cpu().numpy()
    return outcomes


def _draw(
    cores: list[Tensor], traces: list[Tensor], effects: Tensor, bases: Tensor, uniform: Tensor
) -> Tensor:
    shots = bases.shape[1]
    before = uniform.new_ones(shots, 1)
    lowest = uniform.new_zeros(())
    drawn = []
    for core, trace, table, basis, level in zip(
        cores, traces, effects, bases, uniform, strict=True
    ):
        if len(table) == 1:
            weights = before @ (trace @ table[0].T)
        else:
            weights = (table[basis] * (before @ trace)[:, None]).sum(2)
        probabilities = weights / weights.sum(1, keepdim=True)
        lowest = torch.minimum(lowest, probabilities.min())
        cumulative = probabilities.clamp_min(0).cumsum(1)
        outcome = (cumulative[:, :-1] <= level[:, None] * cumulative[:, -1:]).sum(1)
        opened = (before @ core.flatten(1)).view(shots, core.shape[1], -1)
        effect = table[basis, outcome] / weights.gather(1, outcome[:, None])
        before = torch.bmm(effect[:, None], opened)[:, 0]
        drawn.append(outcome)
    if not lowest >= _NEGATIVE:
        raise InputError(
            f"cannot sample from this operator: an outcome has probability {float(lowest):.2g}, so "
            "it is not positive. A least-squares fit need not be; one by solver=mle is."
        )
    return torch.stack(drawn, 1)
