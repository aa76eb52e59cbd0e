"""The DataModule."""

from collections.abc import Iterator
from typing import Any

import lightning

from torchqst.training.module import TomographyModule


class SolverDataModule(lightning.LightningDataModule):
    """Each epoch's batches as the solver wants them: PSGD's `EpochLoader`, or one full batch.

    They have no fixed length, since the paper's N grows with the bond that is being tried.
    """

    def __init__(self, module: TomographyModule) -> None:
        super().__init__()
        self._module = module

    def train_dataloader(self) -> "_Batches":
        return _Batches(self._module)


class _Batches:
    def __init__(self, module: TomographyModule) -> None:
        self._module = module

    def __iter__(self) -> Iterator[Any]:
        if not self._module.solver.done:
            yield from self._module.solver.batches()
