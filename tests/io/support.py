"""What the tests of this folder share."""

from collections import Counter

import numpy as np

import torchqst as qst
from tests import dense


def tally(data):
    """{(basis, outcome): count}, with the basis as letters, or "" where there is one setting."""
    labels = data.povm.labels
    result = Counter()
    for setting, outcome, count in zip(data.setting, data.outcomes, data.counts, strict=True):
        basis = "".join(labels[c] for c in data.povm.choices[setting]) if labels else ""
        result[basis, "".join(map(str, outcome))] += int(count)
    return dict(result)


def saved(folder, content, name="counts.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def fidelity(data, vector, **options):
    """⟨ψ|ρ|ψ⟩ of the reconstruction; site 0 is the most significant factor of ψ."""
    vector = np.asarray(vector)
    return (vector.conj() @ dense.matrix(qst.reconstruct(data, **options).state) @ vector).real


def misfit(data, rho):
    """Pearson's χ² of the counts under the dense state `rho`, over its degrees of freedom."""
    povm, total, freedom = data.povm, 0.0, 0
    for setting in np.unique(data.setting):
        effects = [povm.effects[j, basis] for j, basis in enumerate(povm.choices[setting])]
        expected = dense.probabilities(rho, effects) * data.setting_shots[setting]
        seen, rows = np.zeros_like(expected), data.setting == setting
        seen[tuple(data.outcomes[rows].T)] = data.counts[rows]
        total += ((seen - expected) ** 2 / expected.clip(1)).sum()
        freedom += expected.size - 1
    return total / freedom
