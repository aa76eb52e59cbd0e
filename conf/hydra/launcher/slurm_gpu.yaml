# As slurm_cpu, with a GPU for each process. It goes with trainer=gpu.
defaults:
  - slurm_cpu

gpus_per_node: ${trainer.devices}
mem_gb: 32
