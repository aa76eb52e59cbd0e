"""A callback by which a job sends itself the signals of a scheduler that pre-empts it."""

import signal

import lightning


class Preempt(lightning.Callback):
    def __init__(self, epoch):
        self.epoch = epoch

    def on_fit_start(self, trainer, module):
        with open("starts.txt", "a") as file:
            print(module.solver.epoch, file=file)

    def on_train_epoch_end(self, trainer, module):
        if module.solver.epoch == self.epoch:
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGUSR2)
