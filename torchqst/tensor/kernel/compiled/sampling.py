"""Drawing shots site by site. Shots that agree so far share one vector, as in a trie."""

import numpy as np

from torchqst.tensor.kernel.compiled.packing import Packing
from torchqst.tensor.kernel.compiled.tries import refine
from torchqst.tensor.native.primitives import at, dot, gather, gemm, narrow_forward, scale
from torchqst.tensor.native.runtime import Compiled, scratch

_MATRICES = 4
# The sites that are drawn at a time, which bounds the memory of their random numbers.
_SITES = 16


class Sampler:
    """For `cores` (left, d², right), `traces` (left, d²) of all that follows each cut with the
    next site left open, and effects `vectors` (n, bases, outcomes, d²)."""

    def __init__(
        self, cores: list[np.ndarray], traces: list[np.ndarray], vectors: np.ndarray
    ) -> None:
        size = vectors.shape[3]
        padded = size + -size % 4
        self._packing = packing = Packing(np.array([1, *(core.shape[2] for core in cores)]), padded)
        self._vectors = np.pad(vectors, [(0, 0)] * 3 + [(0, padded - size)])
        self._cores = np.zeros(packing.entries)
        self._traces = np.zeros((len(cores), packing.depths.max(), padded))
        for site, (core, trace) in enumerate(zip(cores, traces, strict=True)):
            left, _, right = core.shape
            shape = padded, packing.depths[site], packing.widths[site + 1]
            packed = self._cores[packing.starts[site] :][: np.prod(shape)].reshape(shape)
            packed[:size, :left, :right] = core.swapaxes(0, 1)
            self._traces[site, :left, :size] = trace

    def draw(
        self, bases: np.ndarray, setting: np.ndarray, rng: np.random.Generator, out: np.ndarray
    ) -> float:
        """Fill `out` (shots, n), at most 2¹⁶ shots, and give the lowest conditional probability if
        that is below 0. `bases` is (n, settings). The random numbers are drawn as (n, shots)."""
        shots, widest = len(setting), int(self._packing.widths.max())
        n, count, outcomes, size = self._vectors.shape
        sizes = [shots * widest] * 2 + [shots * size, outcomes + 1, _MATRICES * size]
        sizes.append(max(_MATRICES * widest**2, 16 * shots))
        places = np.cumsum([0, *(entries + -entries % 8 for entries in sizes)])
        memory = scratch(int(places[-1]), self._cores.dtype)
        work = np.empty(5 * shots + count * outcomes + 1, np.int32)
        carried, lowest = np.zeros(3, np.int64), 0.0
        for start in range(0, n, _SITES):
            chosen = bases[start : start + _SITES].take(setting, axis=1).astype(np.int32)
            drawn = np.empty(chosen.shape, np.uint16)
            arrays = self._packing.arrays, self._cores, self._traces, self._vectors
            window = start, chosen, rng.random(chosen.shape), drawn
            lowest = _draw(memory, places, work, carried, lowest, *arrays, *window)
            out[:, start : start + _SITES] = drawn.T
        return lowest


@Compiled
def _draw(
    memory: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    carried: np.ndarray,
    lowest: float,
    packing: np.ndarray,
    cores: np.ndarray,
    traces: np.ndarray,
    vectors: np.ndarray,
    first_site: int,
    bases: np.ndarray,
    uniform: np.ndarray,
    drawn: np.ndarray,
) -> float:
    """`memory`, `work` and `carried` are as the call for the sites before left them."""
    n, count, outcomes, size = vectors.shape
    shots, effects = bases.shape[1], count * outcomes
    states, others, opened = at(memory, places[0]), at(memory, places[1]), at(memory, places[2])
    sums, chosen, matrices = at(memory, places[3]), at(memory, places[4]), at(memory, places[5])
    keys, order, node = at(work, 0), at(work, shots), at(work, 2 * shots)
    spare, parents, tally = at(work, 3 * shots), at(work, 4 * shots), at(work, 5 * shots)
    nodes, apart, swapped = carried[0], carried[1] != 0, carried[2] != 0
    if swapped:
        states, others = others, states
    if not first_site:
        for shot in range(shots):
            order[shot], node[shot] = shot, 0
        states[0], states[1], states[2], states[3], nodes = 1.0, 0.0, 0.0, 0.0, 1
    for line in range(len(bases)):
        site = first_site + line
        depth, width, next_width = packing[1, site], packing[2, site], packing[2, site + 1]
        core, table = at(cores, packing[3, site]), at(vectors, site * effects * size)
        trace = at(traces, site * traces.shape[1] * size)
        gemm(opened, states, trace, nodes, depth, size, width, 1, False)
        for shot in range(shots):
            own, first = at(opened, node[shot] * size), bases[line, shot] * outcomes
            # Entry 0 is the trace, so it has the sign of the sum over all outcomes.
            sign = 1.0 if own[0] > 0 else -1.0
            total = least = positive = 0.0
            for outcome in range(outcomes):
                weight = sign * dot(own, at(table, (first + outcome) * size), size)
                total += weight
                least = min(least, weight)
                positive = sums[outcome] = positive + max(weight, 0.0)
            if not (least >= lowest * total and total > 0):
                lowest = least / total if total > 0 and lowest == lowest else np.nan
            level, outcome = uniform[line, shot] * positive, 0
            for earlier in range(outcomes - 1):
                outcome += sums[earlier] <= level
            drawn[line, shot], keys[shot] = outcome, first + outcome
        if site == n - 1:
            break
        for i in range(nodes):
            sums[0] = 1 / opened[i * size]
            scale(at(states, i * width), at(states, i * width), sums, width)

        if width == next_width == 4 and effects <= shots:
            # Sorting the shots would cost more than it saves.
            if not apart:
                gather(others, states, node, shots, 4)
                states, others, swapped = others, states, not swapped
                for shot in range(shots):
                    order[shot] = node[shot] = shot
            nodes, apart = shots, True
            gemm(matrices, table, core, effects, size, 16, size, 1, False)
            narrow_forward(states, states, matrices, keys, shots)
            continue
        nodes, apart = refine(shots, keys, effects, order, node, spare, tally, parents), False
        gather(others, states, parents, nodes, width)
        # `tally` now has the end of each effect's shots in `order`.
        effect = start = 0
        entries = depth * next_width
        while start < nodes:
            runs = 0
            while runs < _MATRICES and effect < effects:
                if tally[effect] > (tally[effect - 1] if effect else 0):
                    for m in range(size):
                        chosen[runs * size + m] = table[effect * size + m]
                    spare[runs] = node[order[tally[effect] - 1]] + 1
                    runs += 1
                effect += 1
            gemm(matrices, chosen, core, runs, size, entries, size, 1, False)
            for run in range(runs):
                before, after = at(others, start * width), at(states, start * next_width)
                matrix = at(matrices, run * entries)
                gemm(after, before, matrix, spare[run] - start, depth, next_width, width, 1, False)
                start = spare[run]
    carried[0], carried[1], carried[2] = nodes, apart, swapped
    return lowest
