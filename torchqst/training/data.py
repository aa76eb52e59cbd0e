"""The DataModule."""

from collections.abc import Iterable

import lightning

from torchqst.training.module import Step, TomographyModule


class SolverDataModule(lightning.LightningDataModule):
    """Each epoch's batches as the solver wants them: PSGD's `EpochLoader`, or one full batch.

    They have no fixed length, since the paper's N grows with the bond that is being tried.

    Args:
        module: The module whose solver is fed. It also trains without this.

    Examples:
        >>> from torchqst.api import make_problem
        >>> data = qst.simulate(qst.states.w(2), "pauli", 900)
        >>> module = TomographyModule(make_problem(data, max_bond=4), qst.PSGD())
        >>> SolverDataModule(module).train_dataloader() is None
        False
    """

    def __init__(self, module: TomographyModule) -> None:
        super().__init__()
        self._module = module

    def train_dataloader(self) -> Iterable[Step]:
        return self._module.train_dataloader()
