"""The DataModule."""

from collections.abc import Iterable

import lightning

from torchqst.training.module import Step, TomographyModule


class SolverDataModule(lightning.LightningDataModule):
    """Each epoch's batches as the solver wants them: PSGD's `EpochLoader`, or one full batch.

    They have no fixed length, since the paper's N grows with the bond that is being tried.
    """

    def __init__(self, module: TomographyModule) -> None:
        super().__init__()
        self._module = module

    def train_dataloader(self) -> Iterable[Step]:
        return self._module.train_dataloader()
