"""The contraction kernel: a train against many product operators at once, and its adjoint.

Row i is the product ⊗_j vectors[j, codes[i, j]]. Against a stacked real train it has the value

    e₀ᵀ · Π_j (vectors[j, codes[i, j]] · cores[j]) · e₀.

On the CPU a compiled layout computes that. For CUDA and for tiny problems there are two in plain
PyTorch, with no loop over rows, and `Kernel` takes the cheaper.
"""

from torchqst.tensor.kernel.dispatch import Kernel

__all__ = ["Kernel"]
