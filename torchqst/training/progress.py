"""One progress bar for a whole run."""

import lightning
from tqdm import tqdm

from torchqst.training.module import TomographyModule


class ProgressBar(lightning.pytorch.callbacks.ProgressBar):
    """Counts epochs on a terminal; their number is not known beforehand."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: lightning.Trainer, module: TomographyModule) -> None:  # type: ignore[override]
        hidden = None if trainer.is_global_zero else True  # None: hidden unless on a terminal
        self._bar = tqdm(initial=module.solver.epoch, unit=" epochs", leave=False, disable=hidden)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: TomographyModule) -> None:  # type: ignore[override]
        if self._bar is not None and not self._bar.disable:
            self._bar.set_description(module.solver.stage.label, refresh=False)
            if module.history:
                self._bar.set_postfix(loss=f"{module.history[-1]['loss']:.6g}", refresh=False)
            self._bar.update(module.solver.epoch - self._bar.n)

    def on_train_end(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: object) -> None:
        self.on_train_end()

    def disable(self) -> None:
        """Lightning calls this on all ranks but the first, which `on_train_start` sees to."""
