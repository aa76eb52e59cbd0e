"""The counts of some sites, or of all in another order."""

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.base import POVM
from torchqst.measurement.counts import Counts
from torchqst.measurement.detectors.background import Background
from torchqst.measurement.detectors.crosstalk import Crosstalk
from torchqst.measurement.local import on_sites
from torchqst.measurement.merging import distinct_rows
from torchqst.measurement.readout import readout_on


def select_sites(data: Counts, sites: list[int]) -> Counts:
    """The counts with site `sites[k]` in column k. Settings that differ only elsewhere are joined.

    >>> select_sites(qst.simulate(qst.states.product(3), "pauli", 2700), [2])
    2,700 shots of 1 qubits, Pauli bases in 3 settings, 5 distinct outcomes
    """
    if (analysers := data.povm.analysers) is None:
        raise InputError(
            f"sites cannot be chosen from {data.povm.name}: no outcome belongs to a single site. "
            "Fit all sites, and take state.reduced(sites)."
        )
    return _moved(data, sites, *distinct_rows(analysers.choices[:, sites]))


def in_order(data: Counts, order: list[int]) -> Counts:
    """The same counts in the same settings, with site `order[k]` in column k."""
    if (analysers := data.povm.analysers) is None or order == sorted(order):
        return data
    return _moved(data, order, analysers.choices[:, order], np.arange(analysers.settings))


def _moved(data: Counts, sites: list[int], choices: np.ndarray, merged: np.ndarray) -> Counts:
    """Setting s becomes setting `merged[s]` of `choices`."""
    povm: POVM = data.povm
    assert povm.analysers is not None
    analysers = on_sites(povm.analysers, sites, choices)
    if isinstance(povm, Background):
        povm = povm.on(sites, analysers, merged)
    elif isinstance(povm, Crosstalk):
        povm = readout_on(povm.channel, sites, analysers)
    else:
        povm = analysers
    moved = Counts(povm, data.outcomes[:, sites], data.counts, setting=merged[data.setting])
    return moved.read_as(data)
