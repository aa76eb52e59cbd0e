"""What is tried for a fit in doubt: another order of the sites, the target as start, more bond.

A remedy keeps every size and start that the user chose. Held-out shots decide whether it stays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchqst.analysis.evidence import Evidence
from torchqst.analysis.noisy_target import log_probabilities
from torchqst.analysis.target import Target
from torchqst.correlations.ordering import THOROUGH, find_order, near_sites, reorderable
from torchqst.measurement import Counts
from torchqst.measurement.counting.selection import in_order
from torchqst.solvers import MLE
from torchqst.solvers.base import Fit, Problem
from torchqst.solvers.initialization import AutoInit, GivenInit
from torchqst.tensor import trains

# So few sites are cheap to fit in any order.
_FEW_SITES = 4
# A site this pure has too little to share with others for its place to matter.
_NEARLY_PURE = 0.9
# The share of the sites that must be in place for the given order to pass for a chain.
_MOST_SITES = 0.75


def first_order(data: Counts, seed: int) -> list[int]:
    """The chain for `order=auto`: the given one, unless the counts show a much better one.

    The search for that takes long beside a quick fit, so it is spared where neighbours are
    correlated as in a chain. If that misleads, the fit shows it, and `another_order` follows.
    """
    given, povm = list(range(data.n)), reorderable(data)
    if povm is None or data.n <= _FEW_SITES:
        return given
    in_place = np.isin(given, near_sites(data, povm, seed))
    if in_place.mean() < _MOST_SITES:
        sites = data.povm.marginals(data.setting, data.outcomes, data.counts)
        in_place |= (abs(sites) ** 2).sum((1, 2)) > _NEARLY_PURE
    if in_place.mean() >= _MOST_SITES:
        return given
    found = find_order(data, povm, seed, THOROUGH)
    return found.order if found.is_much_better else given


@dataclass(frozen=True)
class Remedy:
    name: str
    problem: Problem
    method: MLE
    #: For each place in its chain, that site's place in the chain so far.
    places: list[int] | None = None


def another_order(evidence: Evidence, method: MLE) -> Remedy | None:
    problem = evidence.problem
    if (povm := reorderable(problem.data)) is None:
        return None
    # A fit that misses nothing in its order has no need of one that is only a little better.
    if not {"better_order", "poor_fit", "bond_too_small"} & set(evidence.codes):
        return None
    places = find_order(problem.data, povm, problem.seed, THOROUGH).order
    if places == sorted(places):
        return None
    # The same shots are held out, so that the two fits can be compared on them.
    fitted, held_out = (in_order(part, places) for part in problem.split(method.holdout))
    moved = replace(problem, data=in_order(problem.data, places), parts=(fitted, held_out))
    return Remedy("another order of the sites", moved, method, places)


def from_target(evidence: Evidence, method: MLE) -> Remedy | None:
    """Only a pure target, which the cap can hold, and which nothing says is misread."""
    target, problem = evidence.target, evidence.problem
    if target is None or target.is_truth or "target_convention" in evidence.codes:
        return None
    start = Target(target.state).mps
    if start is None or _is_sized(problem, method):
        return None
    if max(start.bond_dims, default=1) ** 2 > method.bond_cap:
        return None
    started = replace(problem, init=GivenInit(start, is_target=True))
    return Remedy("a start from the target", started, method)


def larger_bond(evidence: Evidence, method: MLE) -> Remedy | None:
    """Twice the default cap, for a fit that still grew when it reached it."""
    problem, fit = evidence.problem, evidence.fit
    if not fit.is_capped or _is_sized(problem, method) or fit.purification is None:
        return None
    start = GivenInit(type(fit.purification)(fit.purification.cores))
    larger = replace(method, bond_cap=2 * method.bond_cap)
    return Remedy("a larger bond", replace(problem, init=start), larger)


def _is_sized(problem: Problem, method: MLE) -> bool:
    return (problem.max_bond, method.kraus, method.bond_cap) != (None, MLE.kraus, MLE.bond_cap)


def applicable(
    problem: Problem, method: MLE, *, may_reorder: bool
) -> list[Callable[[Evidence, MLE], Remedy | None]]:
    if not method.holdout or not isinstance(problem.init, AutoInit):
        return []
    return [*[another_order] * may_reorder, from_target, larger_bond]


def lead(trial: Fit, fit: Fit, places: list[int] | None) -> float:
    """By how many standard errors `trial` predicts the held-out shots better than `fit`."""
    assert trial.validation is not None and fit.validation is not None
    (new, new_shots), (old, shots) = trial.validation, fit.validation
    gains = log_probabilities(trains.stack(new.to_train()), new_shots)
    # Rows are sorted by their setting and outcomes, and so stand otherwise in another chain.
    rows = np.lexsort([*shots.outcomes[:, places or slice(None)].T[::-1], shots.setting])
    gains = gains - log_probabilities(trains.stack(old.to_train()), shots)[rows]
    mean = float(new_shots.counts @ gains) / shots.shots
    # Two fits of nearly one state can differ steadily by a fraction of a nat: that is no lead.
    return mean * shots.shots / max(math.sqrt(new_shots.counts @ (gains - mean) ** 2), 1.0)
