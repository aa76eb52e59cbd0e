# `devices` processes on each of `num_nodes` nodes share the rows of one fit.
defaults:
  - cpu

devices: 2
