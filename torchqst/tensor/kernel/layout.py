"""What the kernel asks of a layout: one way to arrange the rows and contract them with a train."""

from typing import Protocol

from torch import Tensor


class Layout(Protocol):
    """Made once for some rows and a bond, then called with many stacked trains."""

    def values(self, cores: Tensor, rescale: bool) -> tuple[Tensor, Tensor]:
        """Each row's value as (factor, log of a scale), both (rows,) in float64.

        Without `rescale` the scale is 1.
        """

    def adjoint(
        self, left: Tensor, right: Tensor, weights: Tensor, log: bool, shift: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """For each site, Σ weights·rows contracted with `left` before it and `right` after it.

        With `log`, `left` is `right` and each weight is divided by its row's value, which gives
        the gradient of Σ weights·(ln(value) - `shift`). That sum comes second; without `log`, 0.
        """
