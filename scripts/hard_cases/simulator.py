"""Pure states of qubits as NumPy cores (left, 2, right), measured with depolarising noise."""

import numpy as np
from scipy.stats import unitary_group

Chain = list[np.ndarray]

#: The kets of outcomes 0 and 1 of X, Y and Z, and the scaled kets of the SIC-POVM.
PAULI_KETS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
SIC_KETS = (
    np.array([[1, 0], *([3**-0.5, (2 / 3) ** 0.5 * np.exp(2j * np.pi * k / 3)] for k in range(3))])
    / 2**0.5
)
_ERRORS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def compress(chain: Chain) -> Chain:
    """The same state with norm 1 and the smallest bonds, as right isometries."""
    chain = list(chain)
    for site in range(len(chain) - 1):
        q, r = np.linalg.qr(chain[site].reshape(-1, chain[site].shape[2]))
        chain[site], chain[site + 1] = (
            q.reshape(-1, 2, q.shape[1]),
            np.tensordot(r, chain[site + 1], 1),
        )
    for site in range(len(chain) - 1, 0, -1):
        u, s, vh = np.linalg.svd(chain[site].reshape(len(chain[site]), -1), full_matrices=False)
        rank = int((s > 1e-10 * s[0]).sum())
        chain[site] = vh[:rank].reshape(rank, 2, -1)
        chain[site - 1] = chain[site - 1] @ (u[:, :rank] * s[:rank] / s[0])
    return [chain[0] / np.linalg.norm(chain[0]), *chain[1:]]


def apply_gate(chain: Chain, gate: np.ndarray, a: int, b: int) -> Chain:
    """A gate (4, 4) on sites a < b."""
    u, s, vh = np.linalg.svd(gate.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4))
    rank, chain = int((s > 1e-12).sum()), list(chain)
    first, last = (u[:, :rank] * s[:rank]).reshape(2, 2, rank), vh[:rank].reshape(rank, 2, 2)
    chain[a] = np.einsum("ijk,ljr->lirk", first, chain[a]).reshape(len(chain[a]), 2, -1)
    for site in range(a + 1, b):
        wide = np.einsum("lir,km->lkirm", chain[site], np.eye(rank))
        chain[site] = wide.reshape(len(chain[site]) * rank, 2, -1)
    chain[b] = np.einsum("kij,ljr->lkir", last, chain[b]).reshape(-1, 2, chain[b].shape[2])
    return compress(chain)


def graph_state(n: int, edges: list[tuple[int, int]]) -> Chain:
    chain = [np.full((1, 2, 1), 0.5**0.5, complex)] * n
    for edge in edges:
        chain = apply_gate(chain, np.diag([1, 1, 1, -1.0]), *sorted(edge))
    return chain


def haar_circuit(n: int, depth: int, rng: np.random.Generator) -> Chain:
    chain = [np.eye(2, 1, dtype=complex)[None]] * n
    for layer in range(depth):
        for site in range(layer % 2, n - 1, 2):
            chain = apply_gate(chain, unitary_group.rvs(4, random_state=rng), site, site + 1)
    return chain


def rotate(chain: Chain, rng: np.random.Generator) -> Chain:
    return [unitary_group.rvs(2, random_state=rng) @ core for core in chain]


def measure(
    chain: Chain,
    kets: np.ndarray,
    bases: np.ndarray,
    noise: float | np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One outcome for each row of `bases` (shots, n), which index `kets` (bases, outcomes, 2).

    Depolarising a site with probability `noise`, which may be one a shot, makes its outcome
    uniformly random.
    """
    shots = np.arange(len(bases))
    before, outcomes = np.ones((len(bases), 1)), np.empty(bases.shape, np.uint8)
    for site, core in enumerate(chain):
        opened = (before @ core.reshape(len(core), -1)).reshape(len(bases), 2, -1)
        amplitudes = kets.conj()[bases[:, site]] @ opened
        weights = (amplitudes.real**2 + amplitudes.imag**2).sum(2)
        edges = weights.cumsum(1)
        drawn = (edges[:, :-1] < rng.random((len(bases), 1)) * edges[:, -1:]).sum(1)
        before = amplitudes[shots, drawn] / np.sqrt(weights[shots, drawn])[:, None]
        uniform = rng.integers(kets.shape[1], size=len(bases))
        outcomes[:, site] = np.where(rng.random(len(bases)) < noise, uniform, drawn)
    return outcomes


def true_fidelity(
    chain: Chain, noise: float, rng: np.random.Generator, samples: int = 300
) -> float:
    """⟨ψ|ρ|ψ⟩: the chance of no error exactly, and what errors add to it by sampling them."""
    errors = rng.choice(4, (200 * samples, len(chain)), p=[1 - 0.75 * noise, *[noise / 4] * 3])
    errors, clean = errors[errors.any(1)][:samples], (1 - 0.75 * noise) ** len(chain)
    overlap = np.ones((len(errors), 1, 1))
    for core, error in zip(chain, errors.T, strict=True):
        left, _, right = core.shape
        struck = (_ERRORS[:, None] @ core).reshape(4, left, -1)[error]
        overlap = core.reshape(-1, right).conj().T @ (overlap @ struck).reshape(-1, 2 * left, right)
    return clean + (1 - clean) * float((abs(overlap) ** 2).sum() / max(len(errors), 1))
