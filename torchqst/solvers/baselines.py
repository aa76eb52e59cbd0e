"""The trivial estimate that any fit should beat, beside the maximally mixed state."""

import torch

from torchqst.measurement import Counts
from torchqst.tensor import MPO
from torchqst.tensor.matrices import project_physical


def product_of_marginals(data: Counts, device: torch.device) -> MPO:
    """The product of the one-site states, each by linear inversion and made physical."""
    marginals = data.povm.marginals(data.setting, data.outcomes, data.counts)
    return MPO.product(project_physical(torch.from_numpy(marginals).to(device)))
