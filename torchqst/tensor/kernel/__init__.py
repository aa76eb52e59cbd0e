"""The contraction kernel: a train against many product operators at once, and its adjoint.

Row i is the product ⊗_j vectors[j, codes[i, j]]. Against a stacked real train it has the value

    e₀ᵀ · Π_j (vectors[j, codes[i, j]] · cores[j]) · e₀.

Two layouts compute that, in plain PyTorch and with no loop over rows; `Kernel` takes the cheaper.
"""

from torchqst.tensor.kernel.dispatch import Kernel

__all__ = ["Kernel"]
