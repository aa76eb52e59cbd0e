defaults:
  - _self_
  - solver: mle
  - schedule: line_search
  - init: auto
  - state: random_mpdo
  - povm: auto
  - data: default
  - readout: default
  - analysis: default
  - trainer: cpu
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# The simulated experiment. With data.path, n and shots come from the file.
n: 6
d: 2
shots: 50000
seed: 0

# The bond r̄ of the fitted MPO, or auto to choose it on held-out shots.
max_bond: auto

# What to compare the fit with: a named state, a state.npz, or an .npy vector or density matrix.
# In a simulation, the simulated state.
target: null

# Applied to any simulated state: a random unitary on each site, then a channel on each site.
state:
  rotate: false
  noise: 0.0
  channel: depolarizing # or dephasing, damping

hydra:
  job:
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
