# @package _global_
# The PSGD of the paper's section V: μ = 5/4 · 2^n · 0.9^epoch, or 10 · 0.9^epoch with init=spectral.
defaults:
  - override /solver: psgd
  - override /schedule: geometric
  - override /init: random

max_bond: 4
shots: 3000
solver:
  projection: exact
  conditioning: 0
  holdout: 0
  tolerance: 0
  max_iterations: 50
  batch_size: 32
  reweight: false
schedule:
  mu0: ${paper_mu0:psgd,${init._target_},${max_bond}}
  scaled: ${paper_scaled:${init._target_}}
