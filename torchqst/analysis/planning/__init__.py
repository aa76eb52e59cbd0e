"""What to measure: few settings that fix a state's fidelity and its local structure."""

from torchqst.analysis.planning.plans import Plan

__all__ = ["Plan"]
