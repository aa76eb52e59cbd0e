"""The tries of one slab's blocks, as lists of 16-bit indices in one array.

A level's nodes are ordered by their effect and then by their parent. A level has these lists:

    parents (nodes)    starts (runs + 1)    effects (runs, 2): the low and the high 16 bits

A block has the leaf of each row; or, if *sorted*, its rows by leaf and where each leaf starts.
"""

from typing import Any

import numpy as np

from torchqst.tensor.native.primitives import at
from torchqst.tensor.native.runtime import Compiled, subroutine

# Sites are sorted together while they have at most this many joint codes.
_BUCKETS = 2**13


class Tries:
    """For the `rows` from `first` on of `columns` (n, all rows), and blocks between `cuts`."""

    def __init__(
        self,
        columns: np.ndarray,
        first: int,
        rows: int,
        effects: int,
        cuts: np.ndarray,
        is_sorted: np.ndarray,
    ) -> None:
        n, blocks = len(columns), len(is_sorted)
        self.first, self.rows = first, rows
        #: Each site's nodes, its runs, and where its lists start; then where each block's do.
        self.levels = np.empty((3, n), np.int64)
        self.blocks = np.empty(blocks, np.int64)
        # Only the pages that are written take up memory.
        lists = np.empty(n * (rows + 3 * min(rows, effects) + 1) + blocks * (2 * rows + 1), "u2")
        work = np.empty(6 * rows + max(effects, _BUCKETS) + 1, np.int32)
        used = _build(
            columns, first, rows, effects, cuts, is_sorted, self.levels, self.blocks, lists, work
        )
        self.lists = lists[:used].copy()


@subroutine
def refine(
    count: int, keys: Any, buckets: int, order: Any, group: Any, spare: Any, tally: Any, old: Any
) -> int:
    """Split the groups of `count` items by their keys, and return how many there are then.

    `order` lists the items by group, before and after. The new groups go by key and then by the
    former group, which is written to `old`. `tally` gets the end of each key's items in `order`.
    """
    for key in range(buckets + 1):
        tally[key] = 0
    for item in range(count):
        tally[keys[item] + 1] += 1
    for key in range(buckets):
        tally[key + 1] += tally[key]
    for position in range(count):
        item = order[position]
        spare[tally[keys[item]]] = item
        tally[keys[item]] += 1
    groups, last = 0, -1
    for position in range(count):
        item = order[position] = spare[position]
        pair = keys[item] << 16 | group[item]
        groups += pair != last
        old[groups - 1], group[item], last = group[item], groups - 1, pair
    return groups


@Compiled
def _build(
    columns: np.ndarray,
    first: int,
    rows: int,
    effects: int,
    cuts: np.ndarray,
    is_sorted: np.ndarray,
    levels: np.ndarray,
    blocks: np.ndarray,
    lists: np.ndarray,
    work: np.ndarray,
) -> int:
    keys, order, group = at(work, 0), at(work, rows), at(work, 2 * rows)
    spare, old, example = at(work, 3 * rows), at(work, 4 * rows), at(work, 5 * rows)
    tally = at(work, 6 * rows)
    used = 0
    for block in range(len(blocks)):
        length = cuts[block + 1] - cuts[block]
        root, step = (cuts[block + 1] - 1, -1) if block == len(blocks) - 1 else (cuts[block], 1)

        # The leaves, from all rows and several sites at a time.
        for row in range(rows):
            order[row], group[row] = row, 0
        leaves, depth = 1, 0
        while depth < length:
            buckets = 1
            for row in range(rows):
                keys[row] = 0
            while depth < length and (buckets == 1 or buckets * effects <= min(_BUCKETS, 4 * rows)):
                column = at(columns, (root + step * depth) * columns.shape[1] + first)
                for row in range(rows):
                    keys[row] += buckets * column[row]
                buckets *= effects
                depth += 1
            leaves = refine(rows, keys, buckets, order, group, spare, tally, old)
        blocks[block] = used
        out = at(lists, used)
        for row in range(rows):
            example[group[row]] = row
            out[row] = order[row] if is_sorted[block] else group[row]
        used += rows
        if is_sorted[block]:
            out[rows] = 0
            for position in range(rows):
                out[rows + 1 + group[order[position]]] = position + 1
            used += leaves + 1

        # The levels, from one row for each leaf. The last level numbers the leaves as above.
        for leaf in range(leaves):
            order[leaf], group[leaf] = leaf, 0
        for depth in range(length):
            site = root + step * depth
            column = at(columns, site * columns.shape[1] + first)
            for leaf in range(leaves):
                keys[leaf] = column[example[leaf]]
            nodes = refine(leaves, keys, effects, order, group, spare, tally, old)
            out = at(lists, used)
            for node in range(nodes):
                out[node] = old[node]
            runs = 0
            for position in range(leaves):
                leaf = order[position]
                if runs == 0 or keys[leaf] != spare[runs - 1]:
                    out[nodes + runs], spare[runs] = group[leaf], keys[leaf]
                    runs += 1
            out[nodes + runs] = nodes
            for run in range(runs):
                out[nodes + runs + 1 + 2 * run] = spare[run] & 0xFFFF
                out[nodes + runs + 2 + 2 * run] = spare[run] >> 16
            levels[0, site], levels[1, site], levels[2, site] = nodes, runs, used
            used += nodes + 3 * runs + 1
    return used
