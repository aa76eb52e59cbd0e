"""What follows from a fit: comparisons, observables, error bars, diagnostics and bounds."""

from torchqst.analysis.comparison import fidelity
from torchqst.analysis.observables import (
    bloch_vectors,
    correlation_matrix,
    entropy_by_cut,
    expectation,
    mutual_information,
    negativity,
    operator_entanglement,
    renyi_entropy,
)
from torchqst.analysis.uncertainty import Estimate

__all__ = [
    "Estimate",
    "bloch_vectors",
    "correlation_matrix",
    "entropy_by_cut",
    "expectation",
    "fidelity",
    "mutual_information",
    "negativity",
    "operator_entanglement",
    "renyi_entropy",
]
