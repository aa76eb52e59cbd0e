"""Where to cut the chain into blocks: the cheapest way under a model of the cost.

Costs are cycles of a core with 16 lanes, for a value and its gradient. Only their ranking matters,
and they are the same on every machine.
"""

import numpy as np

from torchqst.tensor.kernel.compiled.packing import Packing
from torchqst.tensor.kernel.gather import RESCALE_SITES
from torchqst.tensor.native.runtime import Compiled

# The values of two end blocks are multiplied before any rescaling.
_LONGEST = RESCALE_SITES // 2
_LEVEL, _RUN = 500.0, 120.0
# A row in a block between two cuts of width 4, while the table fits the first-level cache or not.
_NARROW_ROW, _NARROW_ROW_UNCACHED, _CACHED_LEAVES = 7.0, 9.0, 400


def expected_nodes(rows: int, effects: int, outcomes: int, settings: float) -> np.ndarray:
    """How many distinct strings of 0, 1, 2, ... effects random rows have."""

    def distinct(draws: float, among: np.ndarray) -> np.ndarray:
        return -among * np.expm1(-draws / among)

    lengths = np.arange(_LONGEST + 1.0)
    bases = np.maximum(1, distinct(settings, max(1, effects / outcomes) ** lengths))
    return distinct(rows, bases * float(min(outcomes, effects)) ** lengths)


def plan_blocks(packing: Packing, size: int, rows: int, nodes: np.ndarray) -> np.ndarray:
    """The cuts between blocks, from 0 to n. The two end blocks may be empty."""
    depths, vectors = packing.depths, -(-packing.widths // 16)
    # One vector through one site, forward and back: arithmetic, then moving it about.
    arithmetic = 0.6 * (2 * depths[:-1] * vectors[1:] + depths[1:] * vectors[:-1])
    arithmetic[(depths[:-1] == 4) & (depths[1:] == 4)] = 2.5
    lines = (packing.widths[:-1] + packing.widths[1:]) / 16
    mixing = _RUN + size * depths[:-1] * vectors[1:] * 3.0
    per_site = np.stack([arithmetic + 5 * lines, mixing])
    n = len(depths) - 1
    previous = np.zeros(n + 1, np.int64)
    cut = _cheapest(per_site, depths, vectors, nodes, rows, np.empty((2, n + 1)), previous)
    cuts = [n, cut]
    while previous[cuts[-1]] >= 0:
        cuts.append(previous[cuts[-1]])
    return np.array([0, *cuts[::-1]], np.int64)


@Compiled
def _cheapest(
    per_site: np.ndarray,
    depths: np.ndarray,
    vectors: np.ndarray,
    nodes: np.ndarray,
    rows: int,
    best: np.ndarray,
    previous: np.ndarray,
) -> int:
    """Where the right end block starts. `previous` leads back from there, to -1.

    best[0] is the least cost of all before a cut, and best[1] that of an end block after it.
    """
    n = len(depths) - 1
    for cut in range(n + 1):
        best[0, cut] = best[1, cut] = np.inf
        previous[cut] = -1
    best[0, 0] = best[1, n] = 0.0
    for length in range(1, min(n, _LONGEST) + 1):
        for side, site, cut, last in (
            (0, length - 1, length, length - 1),
            (1, n - length, n - length, n - length + 1),
        ):
            level = nodes[length] * (per_site[0, site] + 8) + nodes[1] * per_site[1, site]
            best[side, cut] = best[side, last] + level + _LEVEL
    for start in range(n):
        table = 0.0
        for stop in range(start + 1, min(n, start + _LONGEST) + 1):
            leaves, site = nodes[stop - start], stop - 1
            table += _LEVEL + nodes[1] * per_site[1, site]
            if site > start:
                table += leaves * (depths[start] * per_site[0, site] + 8)
            if depths[start] == 4 and depths[stop] == 4:
                cost = rows * (_NARROW_ROW if leaves <= _CACHED_LEAVES else _NARROW_ROW_UNCACHED)
            else:
                row = 0.6 * (2 * depths[start] * vectors[stop] + depths[stop] * vectors[start])
                row += 10 * (vectors[start] + vectors[stop])
                cost = rows * row + leaves * (_RUN + 0.5 * depths[start] * depths[stop])
            cost += best[0, start] + table
            if cost < best[0, stop]:
                best[0, stop], previous[stop] = cost, start
    chosen, least = 0, np.inf
    for cut in range(n + 1):
        cost = best[0, cut] + best[1, cut] + 6.0 * rows * vectors[cut]
        if cost < least:
            chosen, least = cut, cost
    return chosen
