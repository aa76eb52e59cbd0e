"""The DataModule."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

import lightning

from torchqst.training.module import Step, TomographyModule

_END: Any = object()


class SolverDataModule(lightning.LightningDataModule):
    """Each epoch's batches as the solver wants them: PSGD's `EpochLoader`, or one full batch.

    They have no fixed length, since the paper's N grows with the bond that is being tried.
    """

    def __init__(self, module: TomographyModule) -> None:
        super().__init__()
        self._module = module

    def train_dataloader(self) -> "_Steps":
        return _Steps(self._module)


class _Steps:
    def __init__(self, module: TomographyModule) -> None:
        self._module = module

    def __iter__(self) -> Iterator[Step]:
        if not self._module.solver.done:
            for batch, following in pairwise(chain(self._module.solver.batches(), [_END])):
                yield Step(batch, ends_epoch=following is _END)
