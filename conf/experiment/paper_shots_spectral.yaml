# @package _global_
# The paper's figure 1(c), from the spectral start, which has its own step.
defaults:
  - paper_shots
  - _self_
  - override /init: spectral

schedule:
  mu0: 0.0625
