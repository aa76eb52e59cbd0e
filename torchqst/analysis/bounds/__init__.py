"""The paper's bounds, as functions of numbers.

Where the paper writes ≲, O or Ω it leaves a universal constant unknown. That is the argument
`constant`, which has no default: these give a scaling, never an error bar. `bond` is r̄, `shots` is
M, `delta` is the design's δ, and logarithms are natural. `gamma` is γ(ρ) for a 2-design and 1 for a
3-design.
"""

import math

import numpy as np

from torchqst import validate
from torchqst.errors import InputError


def _parameters(n: int, d: int, bond: int) -> int:
    """n·d²·r̄²."""
    n, d = validate.integer("n", n, minimum=2), validate.integer("d", d, minimum=2)
    return n * d**2 * validate.integer("bond", bond) ** 2


def _delta(delta: float) -> float:
    if validate.number("delta", delta, low=0) >= 1:
        raise InputError(f"the paper's bounds need δ < 1, but delta is {delta:g}.")
    return float(delta)


def minimax_rate(n: int, d: int, bond: int, shots: int, *, constant: float) -> float:
    """No estimator's mean ‖ρ̂ - ρ‖_F stays below constant·√(n·d²·r̄²/M) for all MPOs.

    The paper derives this for Gaussian noise, and conjectures it for counts.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: The MPO's bond r̄.
        shots: M.
        constant: The universal constant that the paper leaves open.

    Returns:
        The lower bound.

    Examples:
        >>> print(f"{minimax_rate(4, 2, 4, 10**4, constant=1):.3g}")
        0.16
    """
    ratio = _parameters(n, d, bond) / validate.integer("shots", shots)
    return validate.positive("constant", constant) * math.sqrt(ratio)


def recovery_bound(
    n: int, d: int, bond: int, shots: int, *, constant: float, gamma: float, delta: float = 0.0
) -> float:
    """Theorems 1 and 2: ‖ρ̂ - ρ‖_F ≤ constant·d·r̄·√((1 + δ)·n·γ·ln n) / ((1 - δ)·√M).

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: The MPO's bond r̄.
        shots: M.
        constant: The universal constant that the paper leaves open.
        gamma: γ(ρ) for a 2-design, and 1 for a 3-design.
        delta: The design's δ.

    Returns:
        The bound.

    Examples:
        >>> round(recovery_bound(8, 2, 4, 10**6, constant=1, gamma=1), 4)
        0.0326
    """
    rate = minimax_rate(n, d, bond, shots, constant=constant)
    # Rounding may leave the γ of a uniform distribution just below 1.
    gamma, delta = validate.number("gamma", gamma, low=1 - 1e-9), _delta(delta)
    return rate * math.sqrt((1 + delta) * gamma * math.log(n)) / (1 - delta)


def shots_needed(
    n: int, d: int, bond: int, error: float, *, constant: float, gamma: float, delta: float = 0.0
) -> int:
    """Table I: the least M at which `recovery_bound` is at most `error`.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: The MPO's bond r̄.
        error: The Frobenius error to reach.
        constant: The universal constant that the paper leaves open.
        gamma: γ(ρ) for a 2-design, and 1 for a 3-design.
        delta: The design's δ.

    Returns:
        M.

    Examples:
        >>> print(f"{shots_needed(8, 2, 4, 0.1, constant=1, gamma=1):.3g}")
        1.06e+05
    """
    at_one = recovery_bound(n, d, bond, 1, constant=constant, gamma=gamma, delta=delta)
    return math.ceil((at_one / validate.positive("error", error)) ** 2)


def trace_norm_bound(
    frobenius_error: float, *, rank: int, residual: tuple[float, float] = (0.0, 0.0)
) -> float:
    """Lemma 4: ‖ρ̂ - ρ‖₁ ≤ 2√s·‖ρ̂ - ρ‖_F + 2√s·‖N‖_F + ‖N‖₁, for ρ = ρ_s + N and s = `rank`.

    `residual` is (‖N‖_F, ‖N‖₁), as `low_rank_residual` gives it. Both ρ̂ and ρ_s must be density
    matrices, although the paper asks neither. With `recovery_bound` as the error this is its
    corollary. The trace distance is half of ‖·‖₁.

    Args:
        frobenius_error: ‖ρ̂ - ρ‖_F.
        rank: s.
        residual: As `low_rank_residual` gives it.

    Returns:
        The bound.

    Examples:
        >>> print(f"{trace_norm_bound(0.1, rank=4):.3g}")
        0.4
    """
    frobenius, trace = (validate.number("residual", norm, low=0) for norm in residual)
    error = validate.number("frobenius_error", frobenius_error, low=0)
    return 2 * math.sqrt(validate.integer("rank", rank)) * (error + frobenius) + trace


def trace_recovery_bound(
    n: int,
    d: int,
    bond: int,
    shots: int,
    *,
    constant: float,
    gamma: float,
    rank: int,
    delta: float = 0.0,
    residual: tuple[float, float] = (0.0, 0.0),
) -> float:
    """Corollary 1, for the physical projection of ρ̂. `constant` is that of `recovery_bound`.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: The MPO's bond r̄.
        shots: M.
        constant: The universal constant that the paper leaves open.
        gamma: γ(ρ) for a 2-design, and 1 for a 3-design.
        rank: s.
        delta: The design's δ.
        residual: As `low_rank_residual` gives it.

    Returns:
        The bound on ‖ρ̂ - ρ‖₁.

    Examples:
        >>> print(f"{trace_recovery_bound(8, 2, 4, 10**6, constant=1, gamma=1, rank=1):.3g}")
        0.0653
    """
    error = recovery_bound(n, d, bond, shots, constant=constant, gamma=gamma, delta=delta)
    return trace_norm_bound(error, rank=rank, residual=residual)


def projection_bound(d: int, *, delta: float = 0.0) -> float:
    """Theorem 4: PGD converges if its projection P has ‖P(X) - ρ‖² / ‖X - ρ‖² - 1 below this.

    Args:
        d: The dimension of a site.
        delta: The design's δ.

    Returns:
        The limit.

    Examples:
        >>> print(f"{projection_bound(2):.3g}")
        1
    """
    d, delta = validate.integer("d", d, minimum=2), _delta(delta)
    return (d - 1) * (1 - delta) ** 2 / (1 + delta**2 + (4 * d - 2) * delta)


def convergence_radius(n: int, d: int, singular_value: float, *, delta: float = 0.0) -> float:
    """Theorem 3: the ‖ρ⁰ - ρ‖_F below which PGD converges, from ρ's smallest TT singular value.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        singular_value: σ(ρ), as `smallest_singular_value` gives it.
        delta: The design's δ.

    Returns:
        The radius.

    Examples:
        >>> print(f"{convergence_radius(2, 2, 0.5):.3g}")
        0.000417
    """
    n, value = (
        validate.integer("n", n, minimum=2),
        validate.positive("singular_value", singular_value),
    )
    return value * projection_bound(d, delta=delta) / (600 * n)


def spectral_bound(
    n: int,
    d: int,
    bond: int,
    shots: int,
    *,
    constant: float,
    gamma: float,
    delta: float = 0.0,
    norm: float = 1.0,
) -> float:
    """Theorem 5: the error of the spectral start. `norm` is ‖ρ‖_F, which is at most 1.

    Args:
        n: The number of sites.
        d: The dimension of a site.
        bond: The MPO's bond r̄.
        shots: M.
        constant: The universal constant that the paper leaves open.
        gamma: γ(ρ) for a 2-design, and 1 for a 3-design.
        delta: The design's δ.
        norm: ‖ρ‖_F.

    Returns:
        The bound.

    Examples:
        >>> print(f"{spectral_bound(4, 2, 4, 10**6, constant=1, gamma=1):.3g}")
        0.0515
    """
    noise = recovery_bound(n, d, bond, shots, constant=constant, gamma=gamma, delta=delta)
    bias = constant * delta * validate.positive("norm", norm)
    return (1 + math.sqrt(n - 1)) * ((1 - delta) * noise + bias)


def tail_bound(
    coefficients: np.ndarray, probabilities: np.ndarray, shots: int, threshold: float
) -> float:
    """Lemma 3: a bound on the probability that Σ a_k·(p̂_k - p_k) exceeds `threshold`.

    Args:
        coefficients: The a_k.
        probabilities: The p_k.
        shots: M.
        threshold: The size of the deviation.

    Returns:
        The probability.

    Examples:
        >>> print(f"{tail_bound(np.array([1, -1]), np.array([0.5, 0.5]), 1000, 0.2):.3g}")
        0.0888
    """
    a, p = np.asarray(coefficients, dtype=float), np.asarray(probabilities, dtype=float)
    if a.shape != p.shape or not (
        np.isfinite(a).all() and (p >= 0).all() and abs(p.sum() - 1) < 1e-6
    ):
        raise InputError("give one finite coefficient for each of probabilities that sum to 1.")
    shots, t = validate.integer("shots", shots), validate.positive("threshold", threshold)
    largest, second = float(abs(a).max()), float((a**2 * p).sum())
    if not second:
        return 0.0
    first = shots * t / (4 * largest) * min(1, largest * t / (4 * second))
    return math.exp(-first) + math.exp(-shots * t**2 / (8 * second))


def rounding_bound(n: int, perturbation: float, singular_value: float) -> float:
    """Lemma 5: a bound on ‖TT-SVD(ρ + E) - ρ‖_F, for `perturbation` ‖E‖_F ≤ σ / (500·n).

    Args:
        n: The number of sites.
        perturbation: ‖E‖_F.
        singular_value: σ(ρ), as `smallest_singular_value` gives it.

    Returns:
        The bound.

    Examples:
        >>> print(f"{rounding_bound(4, 1e-4, 0.5):.3g}")
        0.000122
    """
    n, value = validate.integer("n", n), validate.positive("singular_value", singular_value)
    size = validate.number("perturbation", perturbation, low=0, high=value / (500 * n))
    return size * math.sqrt(1 + 600 * n * size / value)
