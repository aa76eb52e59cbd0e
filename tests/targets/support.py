"""What the tests of this folder share."""

from pathlib import Path

import numpy as np

from torchqst.io.targets import read_target

FILES = Path(__file__).with_name("files")


def amplitudes(state):
    """The vector of an MPS, from its cores."""
    assert state.kraus == 1
    total = np.ones((1, 1))
    for core in state.cores:
        total = np.tensordot(total, core.numpy()[:, :, 0], 1).reshape(-1, core.shape[3])
    return total.ravel()


def infidelity(state, vector):
    return abs(1 - abs(np.vdot(amplitudes(state), vector)) ** 2)


def mean(state, letters):
    """⟨ψ|P|ψ⟩ of an MPS for {site: letter}."""
    paulis = {"I": np.eye(2), "X": np.eye(2)[::-1], "Y": [[0, -1j], [1j, 0]], "Z": np.diag([1, -1])}
    left = np.ones((1, 1))
    for site, core in enumerate(state.cores):
        core = core.numpy()[:, :, 0]
        turned = np.asarray(paulis[letters.get(site, "I")]) @ np.tensordot(left, core, 1)
        left = np.tensordot(core.conj(), turned, ((0, 1), (0, 1)))
    return left.item().real


def random_vector(n, seed=0):
    vector = np.random.default_rng(seed).normal(size=(2**n, 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)


def from_text(folder, text, **options):
    path = folder / "target.txt"
    path.write_text(text, encoding="utf-8")
    state, notices = read_target(path, **options)
    assert not notices
    return state
