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

from torchqst.analysis.direct.estimate import LARGEST_RESIDUAL, Findings, add_up, duals, within
from torchqst.measurement import Counts
from torchqst.measurement.base import SiteEffects
from torchqst.tensor import PurifiedMPO
from torchqst.tensor.basis import coefficients, from_coefficients
from torchqst.tensor.purified import double

# Beyond these, squares of d^n overflow, and the doubled bond costs too much.
_MOST_QUBITS, _LARGEST_BOND = 256, 8
# Multiplications for choosing the settings, and for factorising their operators.
_CHOOSING, _FACTORISING = 2e9, 1.2e10
# A setting takes part if the operators that it sees of the target cover this share of the sites
# that they would in a product state's own basis. In a random basis they cover about a third.
_LEAST_COVER = 0.6
# A product weighs a site's unlikely outcomes by these multiples of their odds.
_ODDS = (-1.0, -0.6, -0.3, 0.0, 0.5)
# Products are of use only where a setting's likeliest outcome is at least this likely.
_LEAST_PEAK = 1e-4
# A residual costs as much as a standard error this many times larger.
_RESIDUAL_COST = 20
# The weights are best for the target with this many errors a shot. Any state's estimate is unbiased.
_ERRORS = 2.0
_BEAM = 16


def dephased_fidelity(data: Counts, target: PurifiedMPO) -> Findings:
    """Nothing, where the settings are hopeless or the target's bond is large."""
    povm, bond = data.povm.local, max(target.bond_dims, default=1)
    if povm is None or data.n * math.log2(data.d) > _MOST_QUBITS or bond > _LARGEST_BOND:
        return Findings()
    train = [double(core[None])[0].numpy() for core in target.cores]
    columns = (_FACTORISING / (data.n * data.d**2)) ** (1 / 3)
    chosen = _promising(data, povm, train)[: int(columns / bond**2)]
    if not len(chosen):
        return Findings()
    family = _Family(povm, chosen, train)
    shots = data.setting_shots[chosen]
    active = np.zeros((len(chosen), 2 + len(_ODDS)), dtype=bool)
    active[:, 0] = active[0, 1] = True
    roots = family.covariance_roots() / np.sqrt(shots)[:, None, None]
    weights, residual = family.nearest(active, roots)
    peaked = np.flatnonzero(family.peaks > _LEAST_PEAK)[: int(columns / len(_ODDS))]
    if residual > LARGEST_RESIDUAL / 20 and len(peaked):
        active[peaked, 2:] = True
        weights, residual = min(
            (weights, residual), family.nearest(active, roots), key=lambda found: found[1]
        )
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
    if work > _CHOOSING / 16:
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
        self._train, self._root = train, math.sqrt(povm.d)
        #: (n, settings, outcomes, d²)
        self._effects = povm.vectors[np.arange(povm.n)[:, None], povm.choices[chosen].T]
        dual = duals(self._effects)
        self._spans = dual.mT @ self._effects

        # A trace of the first effect picks a direction where the site's outcomes are equally likely.
        seen = np.einsum("jsab,jb->jsa", self._spans, self._marginals())
        odds, kets = np.linalg.eigh(from_coefficients(seen + 1e-9 * self._effects[:, :, 0]))
        likeliest = coefficients(kets[..., :, None, -1] * kets[..., None, :, -1].conj())
        likeliest = np.einsum("jsab,jsb->jsa", self._spans, likeliest)[:, :, None]
        #: The probability of each setting's likeliest outcome, if the sites were independent.
        self.peaks = odds[..., -1].prod(0)
        factors = ((1 / odds[..., -1] - 1) / (povm.d - 1))[..., None] * [0, *_ODDS]
        factors[..., 0] = 1
        identity = self._root * np.eye(povm.d**2)[0]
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

    def _marginals(self) -> np.ndarray:
        traced = [self._root * core[:, 0] for core in self._train]
        rights = [np.ones(1)]
        for matrix in traced[:0:-1]:
            rights.append(matrix @ rights[-1])
        left, marginals = np.ones(1), []
        for core, matrix, right in zip(self._train, traced, rights[::-1], strict=True):
            marginals.append(left @ (core @ right))
            left = left @ matrix
        return np.stack(marginals)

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

    def nearest(self, active: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights (settings, functions), zero unless `active`, and a bound on the residual."""
        factor = self._factor(active[:, 1:])
        operators, target = factor[:, :-1], factor[:, -1]
        # The factor's columns are all the dephased targets, and then the active products.
        places = np.arange(active.size).reshape(active.shape)
        places = np.concatenate([places[:, 0], places[:, 1:][active[:, 1:]]])
        system = np.vstack([_RESIDUAL_COST * operators, scipy.linalg.block_diag(*roots)[:, places]])
        sizes = np.linalg.norm(system, axis=0).clip(1e-300)
        wanted = np.pad(_RESIDUAL_COST * target, (0, active.size))
        found = scipy.linalg.lstsq(system / sizes, wanted, cond=1e-15, lapack_driver="gelsy")[0]
        found /= sizes
        rounding = len(self._train) * np.finfo(float).eps
        rounding *= abs(found) @ np.linalg.norm(operators, axis=0)
        weights = np.zeros(active.size)
        weights[places] = found
        residual = np.linalg.norm(operators @ found - target) + rounding
        return weights.reshape(active.shape), float(residual)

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
