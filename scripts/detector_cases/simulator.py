"""Faulty detectors, drawn in plain NumPy and not by the models that are then fitted."""

import itertools
from dataclasses import dataclass

import numpy as np

import torchqst as qst
from torchqst.measurement import POVM, counted
from torchqst.measurement.readout import estimate_confusion, fold_readout


@dataclass(frozen=True)
class Readout:
    """Neighbours flip together, and then each site is misread on its own."""

    #: The chance of a pair flip on each of the n - 1 edges.
    together: list[float]
    #: What a right and a left neighbour in 1 add to a site's own chance of 2% for 0 and 4% for 1.
    right: float = 0.0
    left: float = 0.0
    #: Whether only 00 and 11 flip together.
    only_alike: bool = False

    def read(self, ideal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        bits = ideal.astype(bool)
        flips = rng.random((len(bits), len(self.together))) < self.together
        if self.only_alike:
            flips &= bits[:, 1:] == bits[:, :-1]
        flipped = bits ^ np.pad(flips, ((0, 0), (1, 0))) ^ np.pad(flips, ((0, 0), (0, 1)))
        chance = np.where(flipped, 0.04, 0.02)
        chance[:, :-1] += self.right * bits[:, 1:]
        chance[:, 1:] += self.left * bits[:, :-1]
        return (flipped ^ (rng.random(bits.shape) < chance)).astype(np.uint8)

    def calibrate(self, period: int, shots: int, rng: np.random.Generator) -> np.ndarray:
        """From `shots` of each state that repeats every `period` sites."""
        prepared = np.repeat(periodic_states(len(self.together) + 1, period), shots, axis=0)
        return estimate_confusion(prepared, self.read(prepared, rng))

    def measure(
        self, state: qst.MPO, povm: POVM, shots: int, calibration: np.ndarray, seed: int
    ) -> qst.Counts:
        data = qst.simulate(state, povm, shots, seed=seed)
        ideal = np.repeat(data.outcomes, data.counts, axis=0)
        read = self.read(ideal, np.random.default_rng([seed, 1]))
        setting = np.repeat(data.setting, data.counts)
        return qst.Counts(fold_readout(povm, calibration), read, setting=setting)


def periodic_states(n: int, period: int) -> np.ndarray:
    return np.array(list(itertools.product((0, 1), repeat=period)))[:, np.arange(n) % period]


def photons(
    state: qst.MPO,
    signal: float,
    background: float,
    seed: int,
    *,
    is_counted: bool = False,
    one_by_one: bool = False,
) -> qst.Counts:
    """Poisson counts in all Pauli bases: `signal` a setting, and about `background` an outcome.

    A background that `is_counted` is known only from as long a count of its own. Projectors that
    are counted `one_by_one` each have another exposure.
    """
    rng, povm = np.random.default_rng(seed), qst.povms.pauli(state.n)
    rho, rates = state.to_dense().numpy(), []
    for choices in povm.choices:
        turn = np.ones((1, 1))
        for basis in choices:
            turn = np.kron(turn, qst.povms.PAULI_UNITARIES[basis])
        rates.append(np.einsum("oi,ij,oj->o", turn, rho, turn.conj()).real.clip(0))
    rate = np.concatenate(rates)
    exposure = rng.uniform(0.5, 1.5, len(rate)) if one_by_one else np.ones(len(rate))
    expected = background * exposure * rng.uniform(0.7, 1.3, len(rate))
    return counted(
        povm,
        np.repeat(np.arange(povm.settings), len(rho)),
        np.tile(periodic_states(state.n, state.n), (povm.settings, 1)),
        rng.poisson(signal * exposure * rate + expected),
        exposure=exposure,
        background=rng.poisson(expected) if is_counted else expected,
    )
