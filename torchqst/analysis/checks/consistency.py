"""What is wrong with the counts themselves, whatever is fitted to them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from torchqst.errors import Notice, listed
from torchqst.measurement import Counts
from torchqst.measurement.agreement import (
    Agreement,
    add_rows,
    agreement,
    joint_bases,
    marginal_table,
    site_names,
    windows,
)
from torchqst.measurement.base import SiteEffects

#: The chance that sound counts fail one of these checks anywhere along the chain.
FALSE_ALARMS = 0.001
# Beyond these, a site's counts are spread too thinly for the χ² distribution.
_MOST_BASES, _FEWEST_SHOTS = 64, 20
_ITERATIONS = 100


def check_counts(data: Counts) -> list[Notice]:
    """The reader's warnings, and those that the counts give with no model.

    Args:
        data: Any counts. Only local measurements have marginals to compare.

    Returns:
        `data.notices`, then `inconsistent_settings` and `impossible_counts` where they apply.

    Examples:
        >>> import torchqst as qst
        >>> data = qst.io.as_counts({"ZX": {"00": 50, "01": 50}, "ZY": {"10": 50, "11": 50}})
        >>> [notice.code for notice in check_counts(data)]
        ['inconsistent_settings']
    """
    return [*data.notices, *filter(None, [inconsistent_settings(data), impossible_counts(data)])]


@dataclass(frozen=True)
class _Finding:
    window: slice
    test: Agreement
    #: The setting that is furthest from the others, where settings were compared one by one.
    setting: int | None


def inconsistent_settings(data: Counts) -> Notice | None:
    """Whether settings that measure the same few sites in the same bases disagree about them."""
    povm = data.povm.local
    if povm is None or povm.settings == 1:
        return None
    failed = _disagreements(data, povm, data.outcomes)
    if not failed:
        return None
    narrowest = min(found.window.stop - found.window.start for found in failed)
    failed = [found for found in failed if found.window.stop - found.window.start == narrowest]
    worst = max(failed, key=lambda found: (found.setting is not None, found.test.chi_square))
    places = listed(list(dict.fromkeys(site_names(found.window) for found in failed)))
    finding = (
        f"Settings that measure {places} in the same basis disagree about the outcomes there: "
        f"{worst.test} for {site_names(worst.window)}."
    )
    if not _disagreements(data, povm, data.outcomes[:, ::-1]):
        advice = (
            "Reversed keys mend it, and so do reversed labels: the outcomes and the bases list the "
            "sites in opposite orders. If site 0 is rightmost in the outcomes, as in Qiskit's "
            "keys, pass data.format=qiskit or data.reverse=outcomes. If it is rightmost in the "
            "bases, as in Qiskit's Pauli labels, pass data.reverse=bases. If in both, pass "
            "data.format=qiskit with data.reverse=bases."
        )
    else:
        furthest = (
            "" if worst.setting is None else f"Furthest off is {_name(povm, worst.setting)}. "
        )
        advice = (
            f"{furthest}Reversing the outcomes does not mend it. The state may have drifted, one "
            "site's rotation may disturb another, or a setting may have the wrong label. No one "
            "state gives these counts, and the error bars do not allow for that."
        )
    return Notice("inconsistent_settings", f"{finding} {advice}")


def _name(povm: SiteEffects, setting: int) -> str:
    if povm.labels is None or povm.n > 40:
        return f"setting {setting}"
    return "".join(povm.labels[choice] for choice in povm.choices[setting])


def _disagreements(data: Counts, povm: SiteEffects, outcomes: np.ndarray) -> list[_Finding]:
    found, weights = [], data.counts.astype(float)
    for window in windows(povm.n, povm.base, len(data), povm.settings):
        kind = joint_bases(povm.choices[:, window])
        if np.bincount(kind).max() == 1:
            continue
        table = marginal_table(outcomes[:, window], weights, data.setting, povm.settings, povm.base)
        if (test := agreement(table, kind)) is not None:
            found.append(_Finding(window, test, test.worst))
        # Settings of a few shots each say little alone. Reversed keys show once they are added up
        # by their bases at the other end of the chain, which is where the outcomes then belong.
        mirrored = np.hstack([povm.choices[:, window], povm.choices[:, ::-1][:, window]])
        _, example, group = np.unique(joint_bases(mirrored), return_index=True, return_inverse=True)
        merged = len(example) < povm.settings
        if merged and (test := agreement(add_rows(table, group), kind[example])) is not None:
            found.append(_Finding(window, test, None))
    return [one for one in found if one.test.p_value * len(found) < FALSE_ALARMS]


def impossible_counts(data: Counts) -> Notice | None:
    """Whether some site has frequencies that no state of that site comes near."""
    povm = data.povm.local
    if povm is None or (bases := povm.effects.shape[1]) > _MOST_BASES:
        return None
    sites = [w.start for w in windows(povm.n, povm.base, len(data), 0) if w.stop == w.start + 1]
    table = np.stack(
        [
            marginal_table(
                data.outcomes[:, [j]], data.counts, povm.choices[data.setting, j], bases, povm.base
            )
            for j in sites
        ]
    )
    enough = table.sum(2) >= _FEWEST_SHOTS
    table *= enough[..., None]
    freedom = np.maximum(enough.sum(1) * (povm.base - 1), 1)
    deviance = _least_deviance(table, povm.effects[sites])
    failed = np.flatnonzero(chdtrc(freedom, deviance) * len(sites) < FALSE_ALARMS)
    if not len(failed):
        return None
    worst = failed[deviance[failed].argmax()]
    possible = abs(povm.effects[sites[worst]]).max((2, 3)) > 0
    unseen = (table[worst] == 0) & enough[worst, :, None] & possible
    advice = "The measurement is probably not the one described."
    if unseen.any():
        never = " or ".join(map(str, np.flatnonzero(unseen.any(0))[:4]))
        advice = f"Outcome {never} never occurs there" + (
            " in some bases. If only some projectors were counted, and the other rows are missing "
            "rather than zero, pass data.missing=unmeasured."
            if povm.labels
            else ": these may be plain bits, or the shots of another measurement."
        )
    return Notice(
        "impossible_counts",
        f"No state gives these shots with this measurement ({povm.name}), on site "
        f"{listed([str(sites[j]) for j in failed])}: χ² is at least {deviance[worst]:,.0f} on "
        f"{freedom[worst]}. {advice}",
    )


def _least_deviance(table: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """For each site, a lower bound on the deviance of its best state from `table`.

    The states come from the iteration ρ ← RρR with R = Σ frequency·E / tr(Eρ). However far it got,
    no state's log-likelihood is higher by more than shots·ln λ_max(R).
    """
    shots, d = table.sum((1, 2)), effects.shape[-1]
    frequencies = table / np.maximum(shots, 1)[:, None, None]
    saturated = xlogy(table, table / np.maximum(table.sum(2, keepdims=True), 1)).sum((1, 2))
    state, best = np.tile(np.eye(d) / d + 0j, (len(table), 1, 1)), np.zeros(len(table))
    for step in range(1, _ITERATIONS + 1):
        probabilities = np.einsum("jboxy,jyx->jbo", effects, state).real.clip(1e-30)
        slope = np.einsum("jbo,jboxy->jxy", frequencies / probabilities, effects)
        if step % 20 == 0:
            room = xlogy(shots, np.linalg.eigvalsh(slope)[:, -1].clip(1))
            best = np.maximum(best, saturated - xlogy(table, probabilities).sum((1, 2)) - room)
        # Half steps: whole ones may cycle.
        state = (slope + np.eye(d)) @ state @ (slope + np.eye(d))
        state /= np.trace(state, axis1=1, axis2=2)[:, None, None]
    return 2 * best
