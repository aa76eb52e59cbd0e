"""The processes that share one fit."""

import numpy as np
import torch
from torch import Tensor

from torchqst.measurement import POVM
from torchqst.measurement.base import Rows


class Group:
    """One process alone. A distributed subclass sets `rank` and `size` and overrides `sum`.

    Every process holds the whole state and takes the same steps; only sums over rows are shared.
    """

    rank = 0
    size = 1

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all processes, the same to the bit on each."""
        return tensor

    def share(self, count: int) -> slice:
        """This process's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def rows(
        self,
        povm: POVM,
        setting: np.ndarray,
        outcomes: np.ndarray,
        columns: np.ndarray,
        device: torch.device,
    ) -> tuple[Rows, Tensor]:
        """This process's rows, and its part of `columns` (..., rows), whose entries weigh them."""
        part = self.share(len(setting))
        if part.start == part.stop:
            part, columns = slice(0, 1), np.zeros_like(columns)
        mine = np.ascontiguousarray(columns[..., part], dtype=float)
        return povm.rows(setting[part], outcomes[part], device), torch.from_numpy(mine).to(device)
