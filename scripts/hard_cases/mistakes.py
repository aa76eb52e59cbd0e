"""Random experiments as people hand them in: sound, or with one of the usual mistakes."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import sqrtm
from scipy.stats import unitary_group

import torchqst as qst
from hard_cases import cases, simulator

Rng = np.random.Generator


class Experiment(NamedTuple):
    #: The first argument of `reconstruct`, and its target.
    data: Any
    target: Any
    #: Of the state that was measured, with the target that was meant.
    fidelity: float
    purity: float


def _chain(rng: Rng, n: int) -> simulator.Chain:
    """A shallow circuit's state, or a cluster state in a random frame: complex and asymmetric."""
    if rng.random() < 0.6:
        return simulator.haar_circuit(n, 2, rng)
    return simulator.rotate(simulator.graph_state(n, cases.path(n)), rng)


def _bases(rng: Rng, n: int) -> np.ndarray:
    """All Pauli bases of a few qubits, or 1,000 random ones."""
    if n <= 5:
        return np.array(list(itertools.product(range(3), repeat=n)))
    return rng.integers(3, size=(1000, n))


def _measured(
    chain: simulator.Chain,
    rng: Rng,
    shots: int,
    bases: np.ndarray | None = None,
    noise: float | np.ndarray | None = None,
) -> Experiment:
    """By the local SIC-POVM if there are no `bases`. Each setting may have its own `noise`."""
    n, settings = len(chain), 1 if bases is None else len(bases)
    rates = np.broadcast_to(rng.uniform(0.02, 0.3) / n if noise is None else noise, settings)
    setting = np.arange(shots) % settings
    kets = simulator.SIC_KETS[None] if bases is None else simulator.PAULI_KETS
    chosen = np.zeros((shots, n), int) if bases is None else bases[setting]
    outcomes = simulator.measure(chain, kets, chosen, rates[setting], rng)
    povm = qst.povms.local_sic(n) if bases is None else qst.povms.from_bases(bases)
    target = qst.PurifiedMPO.from_mps(chain)
    # The mean state is a mixture over the settings' rates, of which a few stand for all.
    levels = np.unique(np.quantile(rates, np.linspace(0.1, 0.9, 5)))
    parts = [qst.states.add_noise(target, level) for level in levels]
    return Experiment(
        qst.Counts(povm, outcomes, setting=setting),
        target,
        float(np.mean([part.inner(target.to_mpo()) for part in parts])),
        float(np.mean([a.inner(b) for a in parts for b in parts])),
    )


def _in_pauli_bases(rng: Rng, low: int, high: int) -> Experiment:
    n = int(rng.integers(low, high + 1))
    return _measured(_chain(rng, n), rng, int(rng.integers(20_000, 60_000)), _bases(rng, n))


def sound(rng: Rng) -> Experiment:
    if rng.random() < 0.6:
        return _in_pauli_bases(rng, 2, 14)
    return _measured(_chain(rng, int(rng.integers(2, 15))), rng, int(rng.integers(20_000, 60_000)))


def _rows(data: qst.Counts, **columns: Any) -> list[dict[str, Any]]:
    assert data.povm.local is not None
    bases = ["".join("XYZ"[k] for k in basis) for basis in data.povm.local.choices]
    return [
        {"basis": bases[setting], "outcome": "".join(map(str, outcome)), "count": count, **columns}
        for setting, outcome, count in data
    ]


def reversed_keys(rng: Rng) -> Experiment:
    found = _in_pauli_bases(rng, 2, 10)
    rows = [row | {"outcome": row["outcome"][::-1]} for row in _rows(found.data)]
    return found._replace(data=rows)


def scan(rng: Rng) -> Experiment:
    """Two delays in one table, the first of which is the target's."""
    n = int(rng.integers(2, 8))
    bases = _bases(rng, n)
    first, second = (_measured(_chain(rng, n), rng, 15_000, bases) for _ in range(2))
    return first._replace(data=_rows(first.data, delay=0) + _rows(second.data, delay=5))


def _vector(target: qst.PurifiedMPO) -> np.ndarray:
    return qst.tensor.trains.to_dense([core[:, :, 0] for core in target.cores]).numpy()


def target_convention(rng: Rng) -> Experiment:
    found, kind = _in_pauli_bases(rng, 2, 10), rng.integers(1, 4)
    vector = _vector(found.target).reshape([2] * found.data.n)
    vector = vector.conj() if kind & 1 else vector
    return found._replace(target=(vector.T if kind & 2 else vector).ravel())


def shuffled(rng: Rng) -> Experiment:
    found = _in_pauli_bases(rng, 6, 14)
    chain = [core[:, :, 0].numpy() for core in found.target.cores]
    case = cases.shuffled(cases.Case(found.data, found.target, found.fidelity), chain, rng)
    return found._replace(data=case.data, target=case.target)


def long_ghz(rng: Rng) -> Experiment:
    """The phase is the target's, or another, or has partly been lost."""
    n, kind = int(rng.integers(10, 27)), rng.integers(3)
    frame, noise = unitary_group.rvs(2, size=n, random_state=rng), rng.uniform(0.02, 0.3) / n
    star = simulator.graph_state(n, [(0, site) for site in range(1, n)])
    bases = _bases(rng, n) if rng.random() < 0.5 else None

    def with_phase(angle: float) -> Experiment:
        turned = [np.diag([1, np.exp(1j * angle)]) @ star[0], *star[1:]]
        return _measured(
            [u @ c for u, c in zip(frame, turned, strict=True)], rng, 15_000, bases, noise
        )

    angles = [(0, 0), [rng.uniform(0, np.pi)] * 2, rng.uniform(0.5, np.pi / 2) * np.array([-1, 1])]
    halves, target = list(map(with_phase, angles[kind])), with_phase(0).target
    parts = [qst.states.add_noise(half.target, noise) for half in halves]
    state = (parts[0] + parts[1]) * 0.5
    data = halves[0].data + halves[1].data
    return Experiment(data, target, state.inner(target.to_mpo()), state.purity())


def incomplete_settings(rng: Rng) -> Experiment:
    """No Y on any site, a few random bases, or one basis on all but the two ends."""
    n, kind = int(rng.integers(3, 11)), rng.integers(3)
    bases = rng.integers(3, size=(int(rng.integers(2, 10)) if kind == 1 else 200, n))
    if kind == 0:
        bases[bases == 1] = 0
    if kind == 2:
        bases[:, 1:-1] = 0
    return _measured(_chain(rng, n), rng, 20_000, np.unique(bases, axis=0))


def rounded_target(rng: Rng) -> Experiment:
    """A target with a little white noise, saved to two decimals."""
    n = int(rng.integers(2, 5))
    ghz = [core.numpy()[:, :, 0] for core in qst.io.targets.read_target("ghz", n=n)[0].cores]
    chain = simulator.compress(ghz) if rng.random() < 0.5 else _chain(rng, n)
    noise, white = rng.uniform(0.1, 0.4) / n, rng.uniform(0.015, 0.06)
    found = _measured(chain, rng, 30_000, _bases(rng, n), noise)
    vector = _vector(found.target).ravel()
    meant = (1 - white) * np.outer(vector, vector.conj()) + white * np.eye(2**n) / 2**n
    state = qst.states.add_noise(found.target, noise).to_dense().numpy()
    fidelity = float(np.trace(sqrtm(state @ meant)).real ** 2)
    return found._replace(target=meant.round(2), fidelity=fidelity)


def drift(rng: Rng) -> Experiment:
    """The noise grows from setting to setting, in the order of their names or in another."""
    n = int(rng.integers(2, 9))
    bases = _bases(rng, n) if n <= 4 else np.tile(_bases(rng, 3), 3)[:, :n]
    rates = np.linspace(0, rng.uniform(0.3, 1.0) / n, len(bases))
    rates = rng.permutation(rates) if rng.random() < 0.5 else rates
    return _measured(_chain(rng, n), rng, 200_000, bases, rates)


def few_shots(rng: Rng) -> Experiment:
    n = int(rng.integers(2, 15))
    bases = _bases(rng, n) if rng.random() < 0.5 else None
    return _measured(_chain(rng, n), rng, int(10 ** rng.uniform(1.5, 3.3)), bases)


MISTAKES: list[Callable[[Rng], Experiment]] = [
    reversed_keys,
    scan,
    target_convention,
    shuffled,
    long_ghz,
    incomplete_settings,
    rounded_target,
    drift,
    few_shots,
]


def experiment(seed: int) -> tuple[str, Experiment]:
    """Every other one is sound."""
    kind = MISTAKES[seed // 2 % len(MISTAKES)] if seed % 2 else sound
    return kind.__name__, kind(np.random.default_rng([2, seed]))
