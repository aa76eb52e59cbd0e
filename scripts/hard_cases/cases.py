"""The hard states by name, and random ones."""

from dataclasses import dataclass

import numpy as np

import torchqst as qst
from hard_cases import simulator

Edges = list[tuple[int, int]]


@dataclass(frozen=True)
class Case:
    data: qst.Counts
    #: The state without noise, and the fidelity of the measured state with it.
    target: qst.PurifiedMPO | qst.MPO
    fidelity: float
    #: The measured state, where its error is wanted too.
    truth: qst.MPO | None = None


def path(n: int) -> Edges:
    return [(site, site + 1) for site in range(n - 1)]


def ring(n: int) -> Edges:
    return [*path(n), (0, n - 1)]


def grid(rows: int, columns: int) -> Edges:
    """Numbered column by column."""
    n = rows * columns
    down = [(site, site + 1) for site in range(n) if (site + 1) % rows]
    return down + [(site, site + rows) for site in range(n - rows)]


#: One cell of a heavy-hex lattice, numbered row by row as IBM numbers its qubits.
HEAVY_HEX = [*path(5), (0, 5), (4, 6), (5, 7), (6, 11), *((a + 7, b + 7) for a, b in path(5))]
GRAPHS = {
    "chain12": (12, path(12)),
    "chain30": (30, path(30)),
    "chain100": (100, path(100)),
    "ring20": (20, ring(20)),
    "ring40": (40, ring(40)),
    "ladder": (24, grid(2, 12)),
    "grid3x4": (12, grid(3, 4)),
    "grid3x6": (18, grid(3, 6)),
    "grid5x5": (25, grid(5, 5)),
    "heavy_hex": (12, HEAVY_HEX),
    "pairs20": (20, [(site, site + 1) for site in range(0, 20, 2)]),
}


def measured(
    chain: simulator.Chain,
    rng: np.random.Generator,
    *,
    shots: int = 100_000,
    sic: bool = False,
    noise: float = 0.01,
) -> Case:
    """In 1,000 random Pauli bases, or with the local SIC-POVM."""
    n = len(chain)
    bases = np.zeros((1, n), int) if sic else rng.integers(3, size=(1000, n))
    setting = np.arange(shots) % len(bases)
    kets = simulator.SIC_KETS[None] if sic else simulator.PAULI_KETS
    outcomes = simulator.measure(chain, kets, bases[setting], noise, rng)
    povm = qst.povms.local_sic(n) if sic else qst.povms.from_bases(bases)
    fidelity = simulator.true_fidelity(chain, noise, rng)
    return Case(
        qst.Counts(povm, outcomes, setting=setting), qst.PurifiedMPO.from_mps(chain), fidelity
    )


def named(name: str, seed: int) -> Case:
    """A graph, "haar3" or "gate_noise", with any of "+rotated", "+shuffled" and "+sic"."""
    rng, (kind, *changes) = np.random.default_rng(seed), name.split("+")
    if kind == "gate_noise":
        truth, ideal = (qst.states.brickwork(24, gate_noise=p, seed=seed) for p in (0.02, 0.0))
        data = qst.simulate(truth, qst.povms.pauli(24, seed=seed), 100_000, seed=seed)
        return Case(data, ideal, truth.inner(ideal), truth)
    if kind == "haar3":
        chain = simulator.haar_circuit(30, 3, rng)
    else:
        n, edges = GRAPHS[kind]
        chain = simulator.graph_state(n, edges)
    if "rotated" in changes:
        chain = simulator.rotate(chain, rng)
    shots = 50_000 if name.startswith("chain12+shuffled") else 100_000
    case = measured(chain, rng, shots=shots, sic="sic" in changes)
    return shuffled(case, chain, rng) if "shuffled" in changes else case


def shuffled(case: Case, chain: simulator.Chain, rng: np.random.Generator) -> Case:
    """The same experiment with its columns in a random order."""
    data, columns = case.data, rng.permutation(len(chain))
    assert data.povm.local is not None
    povm = qst.povms.from_bases(data.povm.local.choices[:, columns])
    counts = qst.Counts(povm, data.outcomes[:, columns], data.counts, setting=data.setting)
    target = qst.PurifiedMPO((core[:, :, None] for core in chain), order=np.argsort(columns))
    return Case(counts, target, case.fidelity)


def random_case(seed: int) -> tuple[str, Case]:
    """A graph state with up to three long edges, or a circuit of depth 1 to 4."""
    rng = np.random.default_rng([1, seed])
    n, shots = int(rng.integers(8, 31)), int(10 ** rng.uniform(4, 5))
    if seed % 2:
        extra = {tuple(sorted(rng.choice(n, 2, replace=False))) for _ in range(rng.integers(4))}
        edges = sorted({*path(n), *((int(a), int(b)) for a, b in extra)})
        name, chain = f"{len(edges) - n + 1} long edges", simulator.graph_state(n, edges)
        if rng.random() < 0.5:
            name, chain = f"{name}, rotated", simulator.rotate(chain, rng)
    else:
        depth = int(rng.integers(1, 5))
        name, chain = f"depth {depth}", simulator.haar_circuit(n, depth, rng)
    sic = rng.random() < 0.25
    case = measured(chain, rng, shots=shots, sic=sic, noise=rng.choice([0.003, 0.01, 0.02]))
    return f"{name}, n={n}, {shots:,} {'SIC' if sic else 'Pauli'} shots", case
