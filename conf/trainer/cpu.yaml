# The arguments of lightning.Trainer; add others with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
max_epochs: -1 # the solver ends the run
enable_progress_bar: true
