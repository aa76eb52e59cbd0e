"""The solvers under Lightning. Importing this package imports lightning, which takes seconds."""

from torchqst.training.data import SolverDataModule
from torchqst.training.module import TomographyModule

__all__ = ["SolverDataModule", "TomographyModule"]
