"""Matrix product operators, their decompositions and the contraction kernel."""

from torchqst.tensor.mpo import MPO
from torchqst.tensor.purified import PurifiedMPO

__all__ = ["MPO", "PurifiedMPO"]
