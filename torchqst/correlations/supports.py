"""The sets of sites on which correlations are looked for: as many as a budget allows.

A support is the set of sites on which an operator acts, and its weight is their number. Windows
wrap around the end of the chain, so that a ring of any length is covered.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    """The supports of `near` sites within a window of `span`, and `far` more anywhere."""

    near: int
    span: int
    far: int = 0

    @property
    def weight(self) -> int:
        return self.near + self.far

    def size(self, n: int) -> int:
        """No fewer than there are."""
        if self.near <= 1 or self.span >= n:
            return math.comb(n, self.weight)
        windows = n * math.comb(self.span - 1, self.near - 1)
        return windows * math.comb(n - self.near, self.far)

    def supports(self, n: int) -> np.ndarray:
        """(count, weight), each row ascending; some may come twice."""
        if self.near <= 1 or self.span >= n:
            return _subsets(n, self.weight)
        shapes = np.pad(1 + _subsets(self.span - 1, self.near - 1), ((0, 0), (1, 0)))
        near = ((np.arange(n)[:, None, None] + shapes) % n).reshape(-1, self.near)
        far = _subsets(n, self.far)
        both = np.hstack([np.repeat(near, len(far), 0), np.tile(far, (len(near), 1))])
        both.sort(1)
        return both[(np.diff(both) > 0).all(1)]


def anywhere(weight: int) -> Family:
    return Family(0, 0, weight)


#: What a chain's fit is tested on, the likeliest to matter first. The stabilizers of a strip of
#: width w have weight 5 and span 2w + 1; a long edge adds a far site to three adjacent ones.
ALONG_A_CHAIN = (
    anywhere(1),
    *(Family(weight, 7) for weight in (2, 3, 4, 5)),
    Family(2, 64),
    anywhere(2),
    Family(2, 2, 1),
    Family(3, 3, 1),
    *(Family(weight, 9) for weight in (3, 4, 5)),
    anywhere(3),
    *(Family(weight, 13) for weight in (3, 4)),
    Family(3, 3, 2),
    Family(5, 11),
    anywhere(4),
    Family(6, 9),
    anywhere(5),
)
#: What shows that the sites stand in a chain.
OF_NEIGHBOURS = (Family(3, 3), Family(2, 32))
#: Where the order of the sites means nothing.
IN_ANY_ORDER = tuple(anywhere(weight) for weight in (2, 3, 4, 5))


class Supports(NamedTuple):
    """Distinct supports of one weight, in lexicographic order."""

    sites: np.ndarray
    #: For each, the log of the number of tests that it is counted among.
    log_tests: np.ndarray


def choose(
    n: int, families: Sequence[Family], cost: Callable[[int], float], budget: float
) -> list[Supports]:
    """The supports of each family in turn that `budget` still pays for, at `cost(weight)` each.

    The families get equal shares of the chance of a false alarm, so that the many distant supports
    do not blunt the test of the few close ones.
    """
    chosen = list(_affordable(n, families, cost, budget))
    result = []
    for weight in sorted({family.weight for family in chosen}):
        parts = [family.supports(n) for family in chosen if family.weight == weight]
        sites = np.concatenate(parts)
        tests = np.concatenate([np.full(len(part), len(part) * len(chosen)) for part in parts])
        order = np.lexsort([tests, *sites.T[::-1]])
        sites, tests = sites[order], tests[order]
        first = np.concatenate([[True], np.diff(sites, axis=0).any(1)])
        result.append(Supports(sites[first].astype(np.int32), np.log(tests[first])))
    return result


def _affordable(
    n: int, families: Sequence[Family], cost: Callable[[int], float], budget: float
) -> Iterator[Family]:
    complete = set()
    for family in families:
        if family.weight > n or family.weight in complete:
            continue
        if family.size(n) >= math.comb(n, family.weight):
            family = anywhere(family.weight)
        if (price := family.size(n) * cost(family.weight)) <= budget:
            budget -= price
            if not family.near:
                complete.add(family.weight)
            yield family


def _subsets(n: int, size: int) -> np.ndarray:
    flat = itertools.chain.from_iterable(itertools.combinations(range(n), size))
    return np.fromiter(flat, np.int32).reshape(math.comb(n, size), size)
