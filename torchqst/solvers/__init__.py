"""Losses, PGD, PSGD, maximum likelihood, their starts, step sizes and choice of size."""

from torchqst.solvers.least_squares.pgd import PGD
from torchqst.solvers.least_squares.psgd import PSGD
from torchqst.solvers.likelihood.mle import MLE

__all__ = ["MLE", "PGD", "PSGD"]
