"""Dense NumPy references. Nothing here calls the library."""

from functools import reduce

import numpy as np

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}

# The paper's local SIC-POVM, with the misprinted 1/6 read as 1/3.
SIC = np.array(
    [[[1 / 2, 0], [0, 0]]]
    + [
        [[1 / 6, np.sqrt(2) / 6 / phase], [np.sqrt(2) / 6 * phase, 1 / 3]]
        for phase in np.exp(2j * np.pi * np.arange(3) / 3)
    ]
)


def kron(matrices):
    return reduce(np.kron, matrices)


def matrix(mpo):
    """The dense matrix of an MPO, from its cores."""
    total = np.ones((1, 1, 1))
    for core in mpo.cores:
        total = np.einsum("xya,aijb->xiyjb", total, core.cpu().numpy())
        total = total.reshape(total.shape[0] * total.shape[1], -1, total.shape[-1])
    return total[..., 0]


def random_density(dimension, rank, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(dimension, rank)) + 1j * rng.normal(size=(dimension, rank))
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def partial_trace(rho, sites, d=2):
    """The state of `sites`, in their order."""
    n = round(np.log(len(rho)) / np.log(d))
    order = list(sites) + [site for site in range(n) if site not in sites]
    size = d ** len(sites)
    moved = rho.reshape([d] * 2 * n).transpose(order + [n + site for site in order])
    return np.einsum("axbx->ab", moved.reshape(size, len(rho) // size, size, -1))


def pair(rho, d=2):
    """A matrix as a tensor with one axis (row, column) a site."""
    n = round(np.log(len(rho)) / np.log(d))
    axes = [axis for site in range(n) for axis in (site, n + site)]
    return rho.reshape([d] * 2 * n).transpose(axes).reshape([d * d] * n)


def unpair(tensor):
    n, d = tensor.ndim, round(tensor.shape[0] ** 0.5)
    axes = [*range(0, 2 * n, 2), *range(1, 2 * n, 2)]
    return tensor.reshape([d] * 2 * n).transpose(axes).reshape(d**n, -1)


def on_each_axis(tensor, maps):
    for site_map in maps:
        tensor = tensor.reshape(site_map.shape[1], -1).T @ site_map.T
    return tensor.reshape([len(site_map) for site_map in maps])


def probabilities(rho, effects):
    """p[o_0, ..., o_{n-1}] for one POVM (outcomes, d, d) a site."""
    maps = [site.reshape(len(site), -1).conj() for site in effects]
    return on_each_axis(pair(rho, effects[0].shape[-1]), maps).real


def adjoint(weights, effects):
    """Σ weights[o]·⊗ effects[j][o_j]."""
    return unpair(on_each_axis(weights, [site.reshape(len(site), -1).T for site in effects]))


def tt_svd(rho, bond, d=2):
    """The left-to-right TT-SVD of a matrix, as a matrix."""
    tensor = pair(rho, d)
    basis, rest = np.ones((1, 1)), tensor.reshape(1, -1)
    for _ in range(tensor.ndim - 1):
        u, s, vh = np.linalg.svd(rest.reshape(len(rest) * d * d, -1), full_matrices=False)
        u, rest = u[:, :bond], s[:bond, None] * vh[:bond]
        basis = (basis @ u.reshape(basis.shape[1], -1)).reshape(-1, u.shape[1])
    return unpair((basis @ rest).reshape(tensor.shape))


def frequencies(data):
    """p̂ of a measurement with one setting, as an array with one axis a site."""
    table = np.zeros([data.povm.base] * data.n)
    table[tuple(data.outcomes.T)] = data.counts / data.shots
    return table


def pgd_step(rho, observed, step_size, bond, weights=1):
    """The paper's iteration for the local SIC-POVM. `weights` of 0 and 1 select a batch."""
    effects = [SIC] * observed.ndim
    gradient = adjoint(weights * (probabilities(rho, effects) - observed), effects)
    moved = tt_svd(rho - step_size * gradient, bond)
    return moved / np.trace(moved)


def relative_error(rho, truth):
    return np.linalg.norm(rho - truth) / np.linalg.norm(truth)
