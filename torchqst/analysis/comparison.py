"""How far a state is from a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchqst import states
from torchqst.errors import InputError
from torchqst.measurement import Counts
from torchqst.solvers.baselines import product_of_marginals
from torchqst.tensor import MPO, linalg, matrices, trains

# Uhlmann's fidelity needs dense eigendecompositions: a second at this dimension.
_DENSE_DIMENSION = 1024


def is_pure(state: MPO) -> bool:
    """Whether a density matrix has purity 1. Other operators can have it too."""
    return abs(state.log_purity()) < 1e-6


def fidelity(state: MPO, target: MPO) -> float | None:
    """The squared fidelity with a density matrix `target`, or None where it cannot be computed.

    For a pure target it is ⟨ψ|ρ|ψ⟩, at any size; if `state` is not positive, that may leave
    [0, 1]. For a mixed target it is Uhlmann's, for a positive state of dimension up to 1,024.
    """
    if is_pure(target):
        return state.inner(target)
    if state.d ** min(state.n, 64) > _DENSE_DIMENSION:
        return None
    matrix = state.to_dense()
    if linalg.eigh(matrix)[0][0] < -1e-9:
        return None
    return matrices.uhlmann_fidelity(matrix, target.to(state.device).to_dense())


def fidelity_with(target: MPO) -> Callable[[MPO], float] | None:
    """`fidelity` for many positive states, or None where it cannot be computed."""
    if is_pure(target):
        return lambda state: state.inner(target)
    if target.d ** min(target.n, 64) > _DENSE_DIMENSION:
        return None
    values, vectors = linalg.eigh(target.to_dense())
    root = (vectors * values.clamp_min(0).sqrt())[:, values > 1e-14 * values[-1]]

    def uhlmann(state: MPO) -> float:
        squares = torch.linalg.eigvalsh(root.mH @ state.to_dense() @ root)
        return float(squares.clamp_min(0).sqrt().sum() ** 2)

    return uhlmann


def check_target(target: MPO, data: Counts) -> None:
    if not isinstance(target, MPO):
        raise InputError(
            f"target must be an MPO, as load_target gives, not {type(target).__name__}."
        )
    if (target.n, target.d) != (data.n, data.d):
        raise InputError(
            f"the target has {target.n} sites of dimension {target.d}, but the data have "
            f"{data.n} of dimension {data.d}."
        )


@dataclass(frozen=True)
class Comparison:
    """A fit against its target, beside the relative errors of the two trivial baselines."""

    frobenius_error: float
    relative_error: float
    fidelity: float | None
    product_relative_error: float
    mixed_relative_error: float
    #: The 95% interval for the fidelity of the state that was measured.
    fidelity_interval: tuple[float, float] | None = None


def compare(state: MPO, target: MPO, data: Counts, *, positive: bool) -> Comparison:
    """`positive` says that `state` is a density matrix by construction."""
    target = target.to(state.device)
    monitor = ErrorMonitor(target)
    error = state.relative_error(target)
    return Comparison(
        error * math.exp(monitor.log_norm),
        error,
        state.inner(target) if positive and is_pure(state) else fidelity(state, target),
        monitor(product_of_marginals(data, state.device))["relative_error"],
        monitor(states.maximally_mixed(state.n, state.d))["relative_error"],
    )


class ErrorMonitor:
    """The error of one iterate after another, from inner products: fast, and good to 1e-7."""

    def __init__(self, target: MPO) -> None:
        self._target = target.to_train()
        self.log_norm = float(trains.log_inner(self._target, self._target)[1]) / 2

    def __call__(self, state: MPO) -> dict[str, float]:
        train = [core.to(self._target[0].device) for core in state.to_train()]
        sign, log_overlap = trains.log_inner(train, self._target)
        logs = torch.stack([trains.log_inner(train, train)[1], log_overlap]) - 2 * self.log_norm
        own, overlap = logs.clamp_max(700).exp().tolist()
        relative = math.sqrt(max(0.0, 1 + own - 2 * float(sign) * overlap))
        return {"error": relative * math.exp(self.log_norm), "relative_error": relative}
