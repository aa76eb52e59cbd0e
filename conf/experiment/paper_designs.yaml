# @package _global_
# The PGD of the paper's section IV: a global design, the spectral start and Theorem 3's step.
defaults:
  - override /solver: pgd
  - override /schedule: theorem
  - override /init: spectral
  - override /povm: mub
  - override /state: random_mps

n: 4
max_bond: 4
shots: 100000
solver:
  projection: exact
  conditioning: 0
  holdout: 0
  tolerance: 0
  max_iterations: 30
