# CUDA. devices is a number of GPUs, which share the rows of the fit, or a list of their indices.
defaults:
  - cpu

accelerator: cuda
