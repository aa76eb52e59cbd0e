# The arguments of lightning.Trainer; others may be added as trainer.NAME=VALUE.
accelerator: cpu
devices: 1
num_nodes: 1
# The solver ends the run, unless one of these limits comes first.
max_epochs: -1
max_steps: -1
max_time: null # DAYS:HOURS:MINUTES:SECONDS
enable_progress_bar: true
