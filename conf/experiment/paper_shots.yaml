# @package _global_
# The paper's figure 1(c), from a random start: a constant step. It gives no number of iterations.
defaults:
  - paper_pgd
  - _self_

n: 5
solver:
  max_iterations: 400
schedule:
  mu0: 0.15625
  decay: 1.0
