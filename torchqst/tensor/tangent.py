"""The tangent space of the trains of fixed bonds, at one of them.

With U the train's left-orthogonal cores and V its right-orthogonal ones, a tangent vector is

    Σ_k  U_0 ⋯ U_{k-1} · δ_k · V_{k+1} ⋯ V_{n-1},      U_k^T δ_k = 0 for k < n - 1.

The terms are orthogonal, so the stacked δ (n, bond, site index, bond) are Euclidean coordinates,
and the sum is a train of twice the bond.
"""

import torch
from torch import Tensor

from torchqst.tensor import trains
from torchqst.tensor.trains import Train


def contract(left: Tensor, right: Tensor, target: Tensor) -> Tensor:
    """For each site k, `target` contracted with `left` before k and with `right` after k.

    All are stacked trains. `target` (n, terms, bond, site index, bond) is a sum of trains.
    """
    n, terms, bond, size, _ = target.shape
    own = left.shape[1]
    start = target.new_zeros(terms, own, bond)
    start[:, 0, 0] = 1
    halves, afters = [], [start.mT]
    before = start
    for core, mine in zip(target.flatten(3), left.flatten(1, 2).mT, strict=True):
        halves.append(torch.bmm(before, core).view(terms, own * size, bond))
        before = mine @ halves[-1]
    for core, mine in zip(
        target.flatten(2, 3)[1:].flip(0), right.flatten(2).mT[1:].flip(0), strict=True
    ):
        afters.append(torch.bmm(core, afters[-1]).view(terms, bond, size * own) @ mine)
    joined = torch.stack(halves).transpose(1, 2).flatten(2) @ torch.stack(afters[::-1]).flatten(
        1, 2
    )
    return joined.view(n, own, size, own)


def overlaps(cores: Tensor, target: Tensor) -> Tensor:
    """The inner product of a stacked train with each term of `target`, shaped as in `contract`."""
    _, terms, bond, _, _ = target.shape
    before = target.new_zeros(terms, cores.shape[1], bond)
    before[:, 0, 0] = 1
    for core, mine in zip(target.flatten(3), cores.flatten(1, 2).mT, strict=True):
        before = mine @ torch.bmm(before, core).view(terms, -1, bond)
    return before[:, 0, 0]


class TangentSpace:
    def __init__(self, train: Train) -> None:
        right, log_norm = trains.right_orthogonalize(train)
        left, _ = trains.left_orthogonalize(right)
        if trains.bond_dims(left) != trains.bond_dims(right):
            right, _ = trains.right_orthogonalize(left)
        self.bonds = trains.bond_dims(left)
        self.left, self.right = trains.stack(left), trains.stack(right)
        #: The coordinates of the train itself.
        self.point = torch.zeros_like(self.left)
        self.point[-1] = self.left[-1] * log_norm.exp()

    def project(self, contractions: Tensor) -> Tensor:
        """The coordinates of a tensor's orthogonal projection, from what `contract` gives."""
        delta, basis = contractions.flatten(1, 2), self.left.flatten(1, 2)
        along = basis @ (basis.mT @ delta)
        along[-1] = 0
        return (delta - along).view_as(contractions)

    def stacked(self, delta: Tensor) -> Tensor:
        """The tangent vector as a stacked train of twice the bond, U and V interleaved."""
        n, bond, size, _ = delta.shape
        cores = delta.new_zeros(n, bond, 2, size, bond, 2)
        cores[:, :, 0, :, :, 0] = self.left
        cores[:, :, 0, :, :, 1] = delta
        cores[:, :, 1, :, :, 1] = self.right
        cores[-1, :, :, :, :, 0] = cores[-1, :, :, :, :, 1]
        cores[-1, :, :, :, :, 1] = 0
        cores[0, :, 1] = 0
        return cores.view(n, 2 * bond, size, 2 * bond)

    def retract(self, delta: Tensor) -> tuple[Train, Tensor]:
        """The tangent vector rounded back to the bonds of the point, and the weight discarded."""
        train = trains.unstack(self.stacked(delta), [2 * bond for bond in self.bonds])
        return trains.round_train(train, max(self.bonds, default=1))
