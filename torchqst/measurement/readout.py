"""Readout error, independent from site to site, as part of the measurement.

`confusion[site, prepared, outcome]` is the probability of reading `outcome` where a perfect
detector would have read `prepared`. Folding it into the effects, instead of inverting it on the
counts, leaves the counts a multinomial sample and the fitted state physical.
"""

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.base import POVM, Calibration
from torchqst.measurement.local import LocalPOVM

READOUT_MARK = " with readout error"
# Rows typed with three decimals may miss 1 by this much.
_ROUNDING = 2e-3
# Shot noise grows by the inverse of the smallest singular value.
_LEAST_CONTRAST = 0.05


class Estimated(np.ndarray):
    """Confusion matrices that know the `shots` [site, prepared] that they were estimated from.

    An array made from this one, by indexing or arithmetic, counts as exact.
    """

    shots: np.ndarray | None = None


def check_confusion(confusion: np.ndarray) -> np.ndarray:
    """`confusion`, (k, k) or (n, k, k), as floats whose rows sum to 1 exactly."""
    shots = getattr(confusion, "shots", None)
    try:
        confusion = np.asarray(confusion)
    except ValueError:
        raise InputError("the confusion matrices must all have the same shape.") from None
    shape = confusion.shape
    square = confusion.ndim in (2, 3) and shape[-1] == shape[-2] and confusion.size
    if confusion.dtype.kind not in "iuf" or not square:
        raise InputError(
            "confusion matrices must be real numbers (outcomes, outcomes) or "
            f"(n, outcomes, outcomes), not {confusion.dtype} of shape {shape}."
        )
    for site, matrix in enumerate(confusion.reshape(-1, *shape[-2:]).astype(float)):
        which = "the confusion matrix" + (f" of site {site}" if confusion.ndim == 3 else "")
        if not ((matrix >= 0) & (matrix <= 1)).all():
            raise InputError(f"{which} must hold probabilities from 0 to 1.")
        if abs(matrix.sum(1) - 1).max() > _ROUNDING:
            transposed = abs(matrix.sum(0) - 1).max() <= _ROUNDING
            raise InputError(
                f"the rows of {which} sum to {matrix.sum(1).round(4).tolist()}, not to 1. Entry "
                "[prepared, outcome] is the probability of that outcome"
                + (": transpose it." if transposed else ".")
            )
        if np.linalg.svd(matrix, compute_uv=False)[-1] < _LEAST_CONTRAST:
            raise InputError(
                f"{which} is nearly singular: the outcome hardly depends on what was prepared. "
                "Check that prepared states and outcomes list the sites in the same order."
            )
    return _with_shots(confusion / confusion.sum(-1, keepdims=True, dtype=float), shots)


def _with_shots(confusion: np.ndarray, shots: np.ndarray | None) -> np.ndarray:
    if shots is None:
        return confusion
    estimated = confusion.view(Estimated)
    estimated.shots = shots
    return estimated


def estimate_confusion(
    prepared: np.ndarray, outcomes: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """Confusion matrices (n, k, k) from calibration rows `prepared` and `outcomes`, (rows, n).

    Each site must have been prepared in each of its k levels; all 0 and all 1 is enough for qubits.

    >>> estimate_confusion([[0], [0], [1], [1]], [[0], [1], [0], [1]], [98, 2, 5, 95]).tolist()
    [[[0.98, 0.02], [0.05, 0.95]]]
    """
    prepared, outcomes = np.asarray(prepared), np.asarray(outcomes)
    if prepared.ndim != 2 or prepared.shape != outcomes.shape or not prepared.size:
        raise InputError(
            f"prepared states and outcomes must both be (rows, n), not {prepared.shape} and "
            f"{outcomes.shape}."
        )
    if any(
        a.dtype.kind not in "biu" or a.min() < 0 or a.max() > 1023 for a in (prepared, outcomes)
    ):
        raise InputError("prepared states and outcomes must be whole numbers from 0 to 1023.")
    weights = np.ones(len(prepared)) if counts is None else np.asarray(counts, dtype=float)
    if weights.shape != (len(prepared),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"counts must be {len(prepared)} numbers of at least 0, one a row.")
    k = max(int(prepared.max()), int(outcomes.max()), 1) + 1
    matrices = []
    for site in range(prepared.shape[1]):
        pairs = prepared[:, site].astype(np.int64) * k + outcomes[:, site].astype(np.int64)
        table = np.bincount(pairs, weights, k * k).reshape(k, k)
        if not table.sum(1).all():
            raise InputError(
                f"site {site} was never prepared in {table.sum(1).argmin()}. A calibration "
                f"needs shots of every level from 0 to {k - 1} on every site."
            )
        matrices.append(table)
    shots = np.stack(matrices).sum(2)
    return check_confusion(_with_shots(np.stack(matrices) / shots[..., None], shots))


def fold_readout(povm: POVM, confusion: np.ndarray) -> LocalPOVM:
    """`povm` as the faulty detectors realise it: E'_o = Σ_p confusion[p, o]·E_p on each site.

    `confusion` is (n, k, k), or one matrix (k, k) for all sites.
    """
    if (local := povm.local) is None:
        raise InputError(f"readout error is modelled for local measurements, not for {povm.name}.")
    if povm.name.endswith(READOUT_MARK):
        raise InputError("the measurement includes its readout error already. Leave readout out.")
    confusion = check_confusion(confusion)
    if confusion.shape[-1] != povm.base:
        raise InputError(
            f"the readout calibration has {confusion.shape[-1]} outcomes a site, but the "
            f"measurement ({povm.name}) has {povm.base}."
        )
    if confusion.ndim == 3 and len(confusion) != povm.n:
        raise InputError(
            f"the readout calibration is for {len(confusion)} sites, but {povm.n} were measured. "
            "It lists the same sites as the data, before any are chosen or reordered."
        )
    shots = getattr(confusion, "shots", None)
    confusion = np.broadcast_to(confusion, (povm.n, povm.base, povm.base))
    effects = np.einsum("jpo,jbpxy->jboxy", confusion, local.effects)
    # No detector reads a site that is not measured.
    unmeasured = ~local.effects[:, :, 1:].any((2, 3, 4))
    effects[unmeasured] = local.effects[unmeasured]
    return LocalPOVM(
        effects,
        local.choices,
        name=povm.name + READOUT_MARK,
        labels=local.labels,
        calibration=None if shots is None else Calibration(confusion, shots),
    )


def recalibrated(povm: POVM, parts: int, rng: np.random.Generator) -> list[POVM]:
    """`povm` as `parts` calibrations might have found it that share the shots of its own.

    Their mean is near the calibration itself, so that they add scatter and no shift. Without a
    calibration from counts, each is `povm`.
    """
    if (local := povm.local) is None or local.calibration is None:
        return [povm] * parts
    confusion, shots = local.calibration
    # Half a count more on each outcome: an error that was never seen may still occur.
    draws = rng.gamma((confusion * shots[..., None] + 0.5) / parts, size=(parts, *confusion.shape))
    draws = draws / draws.sum(3, keepdims=True).clip(1e-300)
    if parts > 1:
        draws = (draws - draws.mean(0) + confusion).clip(1e-9)
    changes = np.linalg.solve(confusion, draws / draws.sum(3, keepdims=True))
    return [
        LocalPOVM(
            np.einsum("jpo,jbpxy->jboxy", change, local.effects),
            local.choices,
            name=povm.name,
            labels=local.labels,
        )
        for change in changes
    ]
