"""A correlation on which the counts and a state disagree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A direction this close to an axis is named after it.
_ON_AXIS = 0.995


@dataclass(frozen=True)
class Misfit:
    """The product of one traceless operator on each of `sites`, measured and fitted."""

    sites: tuple[int, ...]
    #: Unit vectors (sites, d² - 1) in the basis of `Marginals`: X, Y and Z on a qubit.
    directions: np.ndarray
    measured: float
    fitted: float
    #: The nats that the counts would gain from this correlation alone.
    nats: float
    #: ln of the chance that shot noise gives as much in any of the tests that were made.
    log_p: float

    def operator(self, names: Sequence[int] | None = None) -> str:
        """As "Z0 X1 (0.6X-0.8Y)5". `names` gives each site's number."""
        size = self.directions.shape[1]
        axes = "XYZ" if size == 3 else [f"λ{index + 1}" for index in range(size)]
        factors = {}
        for site, direction in zip(self.sites, self.directions, strict=True):
            number = site if names is None else names[site]
            if direction.max() > _ON_AXIS:
                text = axes[direction.argmax()]
                factors[number] = f"{text}{number}" if size == 3 else f"{text}({number})"
            else:
                terms = (
                    f"{c:+.2f}{a}" for c, a in zip(direction, axes, strict=True) if abs(c) > 0.05
                )
                factors[number] = f"({''.join(terms).lstrip('+')}){number}"
        return " ".join(factors[number] for number in sorted(factors))


def oriented(directions: np.ndarray) -> np.ndarray:
    """Unit vectors along `directions`, each with its largest entry positive."""
    largest = np.take_along_axis(directions, abs(directions).argmax(1)[:, None], 1)
    return directions * np.sign(largest) / np.linalg.norm(directions, axis=1, keepdims=True)
