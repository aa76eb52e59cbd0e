"""From a padded stacked train to each cut's own bond, and back.

A cut has a *depth*, its live bond rounded up to a multiple of 4, which sums run over; and a
*width*, the length at which its vectors are stored. A packed core is (d², left depth, right width),
and its mirror image (d², right depth, left width).
"""

import numpy as np

from torchqst.tensor.native.primitives import at
from torchqst.tensor.native.runtime import Compiled, aligned


def live_bonds(cores: np.ndarray) -> np.ndarray:
    """For each of the n + 1 cuts, one more than the last index that either neighbour uses."""
    bonds = np.ones(len(cores) + 1, np.int64)
    # As integers, the search for an entry that is not zero vectorises, and NaN counts as one.
    bits = cores.view(np.int32 if cores.itemsize == 4 else np.int64)
    _live_bonds(
        bits, np.empty(cores.shape[1], bits.dtype), 2 ** (8 * cores.itemsize - 1) - 1, bonds
    )
    bonds[0] = bonds[-1] = 1
    return bonds


@Compiled
def _live_bonds(bits: np.ndarray, columns: np.ndarray, unsigned: int, bonds: np.ndarray) -> None:
    n, bond, size, _ = bits.shape
    for site in range(n):
        for b in range(bond):
            columns[b] = 0
        for a in range(bond):
            row = at(bits, (site * bond + a) * size * bond)
            seen = 0
            for entry in range(size * bond):
                seen |= row[entry]
            if seen & unsigned:
                bonds[site] = max(bonds[site], a + 1)
                for m in range(size):
                    line, marks = at(row, m * bond), at(columns, 0)
                    for b in range(bond):
                        marks[b] |= line[b]
        for b in range(bond):
            if columns[b] & unsigned:
                bonds[site + 1] = b + 1


class Packing:
    """The arrangement for these live `bonds`, of sites with `size` = d² entries."""

    def __init__(self, bonds: np.ndarray, size: int) -> None:
        self.bonds = bonds
        self.depths = -(-bonds // 4) * 4
        self.widths = np.where(bonds <= 4, 4, -(-bonds // 16) * 16)
        #: Where each site's core starts.
        self.starts = np.append(0, np.cumsum(size * self.widths[:-1] * self.widths[1:]))
        self.entries = int(self.starts[-1])
        self.arrays = np.stack([bonds, self.depths, self.widths, self.starts])

    def pack(self, cores: np.ndarray) -> np.ndarray:
        """All packed cores, and then all their mirror images."""
        packed = aligned(2 * self.entries, cores.dtype)
        packed.fill(0)
        _copy(cores, packed, self.arrays, len(cores), False)
        return packed

    def unpack(self, packed: np.ndarray, shape: tuple[int, ...], mirrored_from: int) -> np.ndarray:
        """A stacked train, from packed cores that are mirror images from some site on."""
        cores = np.zeros(shape, packed.dtype)
        _copy(cores, packed, self.arrays, mirrored_from, True)
        return cores


@Compiled
def _copy(
    cores: np.ndarray, packed: np.ndarray, arrays: np.ndarray, mirrored_from: int, back: bool
) -> None:
    n, bond, size, _ = cores.shape
    for site in range(n):
        left_depth, left_width = arrays[1, site], arrays[2, site]
        right_depth, right_width = arrays[1, site + 1], arrays[2, site + 1]
        for m in range(size):
            for a in range(arrays[0, site]):
                line = at(cores, ((site * bond + a) * size + m) * bond)
                plain = at(packed, arrays[3, site] + (m * left_depth + a) * right_width)
                mirror = at(packed, arrays[3, site] + m * right_depth * left_width + a)
                if back:
                    source, step = (plain, 1) if site < mirrored_from else (mirror, left_width)
                    for b in range(arrays[0, site + 1]):
                        line[b] = source[b * step]
                else:
                    mirror = at(mirror, arrays[3, n])
                    for b in range(arrays[0, site + 1]):
                        plain[b] = mirror[b * left_width] = line[b]
