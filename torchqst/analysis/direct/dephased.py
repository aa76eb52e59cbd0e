"""The fidelity of a long chain, from a few functions of each setting's outcomes.

The first function is the target's probability of the outcome. It measures the target dephased in
that setting, an MPO. If no combination of these and the identity is the target, products of
one-site functions are added, which weigh each site's unlikely outcomes in several ways. The
combination is the one with the least sum of variance and distance from the target. That distance
is a Frobenius norm, which bounds the bias.
"""

import math

import numpy as np
import scipy.linalg

from torchqst.analysis.direct.estimate import LARGEST_RESIDUAL, Z95, Findings, add_up, duals, within
from torchqst.analysis.direct.frames import real_cores, site_vectors
from torchqst.measurement import Counts
from torchqst.measurement.base import SiteEffects
from torchqst.tensor import PurifiedMPO
from torchqst.tensor.basis import coefficients, from_coefficients

# Beyond these, squares of d^n overflow, and the doubled bond costs too much.
_MOST_QUBITS, _LARGEST_BOND = 256, 8
# Multiplications for choosing the settings, and for factorising their operators.
_CHOOSING, _FACTORISING = 5e8, 6e9
# A setting takes part if the operators that it sees of the target cover this share of the sites
# that they would in a product state's own basis. In a random basis they cover about a third.
_LEAST_COVER = 0.6
# A product weighs a site's unlikely outcomes by these multiples of their odds.
_ODDS = (-1.0, -0.6, -0.3, 0.0, 0.5)
# Products are of use only where a setting's likeliest outcome is at least this likely.
_LEAST_PEAK = 1e-4
# Least squares with a residual this many times as costly as a standard error; the best is kept.
_RESIDUAL_COSTS = (100, 10, 3, 1.5, 0.7)
# The weights are best for the target with this many errors a shot. They are unbiased for any state.
_ERRORS = 0.5
_BEAM = 16


def dephased_fidelity(data: Counts, target: PurifiedMPO) -> Findings:
    """Nothing, where the settings are hopeless or the target's bond is large."""
    povm, bond = data.povm.local, max(target.bond_dims, default=1)
    if povm is None or data.n * math.log2(data.d) > _MOST_QUBITS or bond > _LARGEST_BOND:
        return Findings()
    train = real_cores(target.to_mpo())
    columns = (_FACTORISING / (data.n * data.d**2)) ** (1 / 3)
    chosen = _promising(data, povm, train)[: int(columns / bond**2)]
    if not len(chosen):
        return Findings()
    family = _Family(povm, chosen, train)
    shots = data.setting_shots[chosen]
    active = np.zeros((len(chosen), 2 + len(_ODDS)), dtype=bool)
    active[:, 0] = active[0, 1] = True
    roots = family.covariance_roots() / np.sqrt(shots)[:, None, None]
    residual, weights = family.nearest(active, roots)
    peaked = np.flatnonzero(family.peaks > _LEAST_PEAK)[: int(columns / len(_ODDS))]
    if residual > LARGEST_RESIDUAL / 20 and len(peaked):
        active[peaked, 2:] = True
        residual, weights = family.nearest(active, roots)
    if not residual < 0.5:
        return Findings()

    weights = weights / shots[:, None]
    shares, extremes = np.zeros(len(data)), family.extremes(weights)
    heaviest = 0.0
    for index, setting in enumerate(chosen):
        rows = slice(*np.searchsorted(data.setting, [setting, setting + 1]))
        shares[rows] = family.values(index, data.outcomes[rows]) @ weights[index]
        # Where all other functions vanish, the identity's weight is left.
        heaviest = max(heaviest, np.ptp([*extremes[index], weights[index, 1], *shares[rows]]))
    return within(add_up(data, shares, heaviest), -residual, residual)


def _promising(data: Counts, povm: SiteEffects, train: list[np.ndarray]) -> np.ndarray:
    """The settings that see long operators of the target, those with the most shots first."""
    size, kinds = data.d**2, min(povm.effects.shape[1], data.d**4)
    work = sum(kinds * (core.shape[0] * core.shape[2]) ** 2 for core in train) * 2
    used = np.argsort(-data.setting_shots, kind="stable")[: np.count_nonzero(data.setting_shots)]
    if work > _CHOOSING / 4:
        return used if len(used) <= 2 else used[:0]
    used = used[: int(_CHOOSING / work)]
    # Σ ⟨O⟩²·t^(sites of O) over the operators O that a setting sees, for t = 1 and just below.
    damping = 0.99
    sums = np.ones((2, len(used), 1))
    for site, core in enumerate(train):
        bases, choice = np.unique(povm.choices[used, site], return_inverse=True)
        spans = duals(povm.vectors[site, bases]).mT @ povm.vectors[site, bases]
        spans[:, 0, 0] = 0
        pairs = data.d * np.einsum("lar,mbs->ablmrs", core, core)
        pairs = pairs.reshape(size**2, sums.shape[2], -1)
        if len(bases) <= size**2:
            moved = sums[:, None] @ np.tensordot(spans.reshape(len(bases), -1), pairs, 1)
            moved = moved[:, choice, np.arange(len(used))]
        else:
            moved = np.tensordot(sums, pairs, (2, 1))
            moved = (spans.reshape(len(bases), 1, -1)[choice] @ moved)[:, :, 0]
        moved[1] *= damping
        sums = sums @ pairs[0] + moved
    whole, damped = (sums[..., 0] - 1).clip(1e-12)
    cover = np.log(damped / whole) / math.log(damping) / (data.n * (1 - 1 / data.d))
    order = np.lexsort((-whole, -data.setting_shots[used]))
    return used[order][cover[order] >= _LEAST_COVER]


class _Family:
    """Each setting's functions: the target's probability, the constant 1, and the products."""

    def __init__(self, povm: SiteEffects, chosen: np.ndarray, train: list[np.ndarray]) -> None:
        self._train = train
        #: (n, settings, outcomes, d²)
        self._effects = povm.vectors[np.arange(povm.n)[:, None], povm.choices[chosen].T]
        dual = duals(self._effects)
        self._spans = dual.mT @ self._effects

        # A trace of the first effect decides where the site's outcomes are equally likely.
        seen = np.einsum("jsab,jb->jsa", self._spans, site_vectors(train, 1))
        odds, kets = np.linalg.eigh(from_coefficients(seen + 1e-9 * self._effects[:, :, 0]))
        likeliest = coefficients(kets[..., :, None, -1] * kets[..., None, :, -1].conj())
        likeliest = np.einsum("jsab,jsb->jsa", self._spans, likeliest)[:, :, None]
        #: The probability of each setting's likeliest outcome, if the sites were independent.
        self.peaks = odds[..., -1].prod(0)
        factors = ((1 / odds[..., -1] - 1) / (povm.d - 1))[..., None] * [0, *_ODDS]
        factors[..., 0] = 1
        identity = math.sqrt(povm.d) * np.eye(povm.d**2)[0]
        #: (n, settings, products, d²)
        self._products = likeliest + factors[..., None] * (identity - likeliest)

        #: All functions as one train a setting, with cores (settings, outcomes, left, right).
        self._cores = []
        for core, site_dual, products in zip(train, dual, self._products, strict=True):
            left, _, right = core.shape
            extra = np.arange(products.shape[1])
            joint = np.zeros((*site_dual.shape[:2], left + len(extra), right + len(extra)))
            joint[..., :left, :right] = np.tensordot(site_dual, core, (2, 1))
            joint[..., left + extra, right + extra] = site_dual @ products.mT
            self._cores.append(joint)

    def values(self, index: int, outcomes: np.ndarray) -> np.ndarray:
        """The functions of one setting on some outcomes, (rows, functions)."""
        values, rows = np.ones((len(outcomes), self._cores[0].shape[2])), np.arange(len(outcomes))
        for core, column in zip(self._cores, outcomes.T, strict=True):
            values = (values @ core[index])[column, rows]
        return values

    def covariance_roots(self) -> np.ndarray:
        """R (settings, functions, functions) with RᵀR their second moments about their means."""
        n, count = len(self._train), self._cores[0].shape[2]
        kept = np.full(self._train[0].shape[1], 1 - min(_ERRORS / n, 0.5))
        kept[0] = 1
        moments = np.ones((len(self.peaks), 1, count, count))
        for core, effects, joint in zip(self._train, self._effects, self._cores, strict=True):
            state = np.tensordot(effects * kept, core, (2, 1))
            moved = joint.mT[:, :, None] @ moments[:, None] @ joint[:, :, None]
            moments = state.reshape(len(state), -1, core.shape[2]).mT @ moved.reshape(
                len(state), -1, joint.shape[3] ** 2
            )
            moments = moments.reshape(len(state), -1, *moved.shape[3:])
        moments = moments[:, 0]
        sizes = np.sqrt(np.einsum("sff->sf", moments).clip(1e-300))
        covariance = moments - moments[:, 1, :, None] * moments[:, 1, None, :]
        values, axes = np.linalg.eigh(covariance / sizes[:, :, None] / sizes[:, None, :])
        # The floor keeps the weights from growing on outcomes that the target hardly gives.
        return np.sqrt(values.clip(0) + 1e-6)[..., None] * axes.mT * sizes[:, None, :]

    def nearest(self, active: np.ndarray, roots: np.ndarray) -> tuple[float, np.ndarray]:
        """A bound on the residual, and the weights (settings, functions), zero unless `active`."""
        factor = self._factor(active[:, 1:])
        operators, target = factor[:, :-1], factor[:, -1]
        # The factor's columns are all the dephased targets, and then the active products.
        places = np.arange(active.size).reshape(active.shape)
        places = np.concatenate([places[:, 0], places[:, 1:][active[:, 1:]]])
        noise = scipy.linalg.block_diag(*roots)[:, places]
        rounding = len(self._train) * np.finfo(float).eps * np.linalg.norm(operators, axis=0)
        candidates = []
        for cost in _RESIDUAL_COSTS:
            system = np.vstack([cost * operators, noise])
            sizes = np.linalg.norm(system, axis=0).clip(1e-300)
            wanted = np.pad(cost * target, (0, len(noise)))
            found = (
                scipy.linalg.lstsq(system / sizes, wanted, 1e-15, lapack_driver="gelsy")[0] / sizes
            )
            residual = float(np.linalg.norm(operators @ found - target) + abs(found) @ rounding)
            error = np.linalg.norm(noise @ found) + residual / Z95
            # A value is worth more than two bounds, unless it is much less precise.
            candidates.append((error * (1 + (residual > LARGEST_RESIDUAL)), residual, found))
            if residual > 0.5:
                break
        _, residual, found = min(candidates, key=lambda candidate: candidate[0])
        weights = np.zeros(active.size)
        weights[places] = found
        return residual, weights.reshape(active.shape)

    def _factor(self, active: np.ndarray) -> np.ndarray:
        """The R of a QR decomposition of the operators and the target, site by site.

        Their Gram matrix would lose twice the digits, and parities cancel to one part in 2^(n/2).
        """
        count = len(self.peaks)
        dephased, products = np.ones((count + 1, 1, 1)), np.ones((1, active.sum()))
        for core, spans, factors in zip(self._train, self._spans, self._products, strict=True):
            left, _, right = core.shape
            cores = np.concatenate([spans[:, None] @ core, core[None]]).reshape(count + 1, left, -1)
            first = (dephased @ cores).reshape(count + 1, -1, right).swapaxes(0, 1)
            second = (products[:, None] * factors[active].T).reshape(len(first), -1)
            factor = np.linalg.qr(np.hstack([first.reshape(len(first), -1), second]), mode="r")
            dephased, products = np.split(factor, [(count + 1) * right], axis=1)
            dephased = dephased.reshape(len(factor), count + 1, right).swapaxes(0, 1)
        return np.hstack([dephased[:-1, :, 0].T, products, dephased[-1]])

    def extremes(self, weights: np.ndarray) -> np.ndarray:
        """Each setting's largest values (settings, few) that a beam search finds, seen or not."""
        varying = weights * (np.arange(weights.shape[1]) != 1)
        grams = [varying[:, :, None] * varying[:, None, :]]
        for core in self._cores[:0:-1]:
            grams.append((core @ grams[-1][:, None] @ core.mT).sum(1))
        beam = np.ones((len(weights), 1, weights.shape[1]))
        for core, gram in zip(self._cores, grams[::-1], strict=True):
            beam = (beam[:, None] @ core).reshape(len(beam), -1, core.shape[3])
            best = np.argsort(-np.vecdot(beam @ gram, beam), axis=1)[:, :_BEAM]
            beam = np.take_along_axis(beam, best[..., None], axis=1)
        return np.vecdot(beam, varying[:, None]) + weights[:, 1:2]
