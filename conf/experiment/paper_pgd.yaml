# @package _global_
# The PGD of the paper's section V. mu0 is the paper's for the init and max_bond in use.
defaults:
  - override /solver: pgd
  - override /schedule: geometric
  - override /init: random

max_bond: 4
shots: 3000
solver:
  projection: exact
  conditioning: 0
  holdout: 0
  tolerance: 0
  max_iterations: 100
schedule:
  mu0: ${paper_mu0:pgd,${init._target_},${max_bond}}
