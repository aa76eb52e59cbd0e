"""Starts for maximum likelihood: purifications of a product state, or of any MPO."""

import numpy as np
import torch
from torch import Tensor

from torchqst.solvers import lbfgs
from torchqst.solvers.isometry import Isometries
from torchqst.tensor import MPO, PurifiedMPO, linalg, trains
from torchqst.tensor.dense import project_physical

_ITERATIONS = 100


def purify_product(product: MPO) -> PurifiedMPO:
    """The purification of a product state, mixed a little so that no outcome is impossible."""
    matrices = torch.stack([core[0, :, :, 0] for core in product.cores])
    values, vectors = linalg.eigh(matrices)
    return PurifiedMPO((vectors * values.clamp_min(1e-3).sqrt()[:, None])[:, None, :, :, None])


def purify(state: MPO, kappa: int, kraus: int, rng: np.random.Generator) -> PurifiedMPO:
    """A purified MPO of the given size that is close, in the Frobenius angle, to `state`."""
    marginals = torch.stack([state.reduced_density_matrix([site]) for site in range(state.n)])
    model = Isometries(state.n, state.d, kappa, kraus, state.device)
    target = state.to_train()

    def objective(x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            train = trains.unstack(model.train(x), [model.kappa**2] * (state.n - 1))
            value = trains.log_inner(train, train)[1] - 2 * trains.log_inner(train, target)[1]
            return float(value.detach()), torch.autograd.grad(value, x)[0]

    product = purify_product(MPO.product(project_physical(marginals)))
    optimizer = lbfgs.start(objective, model.parameters(product, 0.3, rng))
    for _ in range(_ITERATIONS):
        optimizer = lbfgs.iterate(objective, optimizer)
        if not optimizer["step_size"]:
            break
    return model.purification(optimizer["x"])
