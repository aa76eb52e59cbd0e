"""The purified MPO, the paper's MPDO: X^{ij} = Σ_a A^{i,a} ⊗ conj(A^{j,a}).

            site
             │
    left ──[ A ]── right         A[left, site, Kraus, right], complex128
             │
           Kraus

It is positive whatever A holds. Bond κ gives an MPO of bond κ²; Kraus dimension 1, a pure MPS.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.tensor import trains
from torchqst.tensor.derivatives import is_differentiated
from torchqst.tensor.doubling import double
from torchqst.tensor.mpo import (
    EXACT,
    MPO,
    Array,
    as_complex,
    check_chain,
    check_order,
    count_sites,
    rearrange,
)

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


def _of_its_mpo(
    method: Callable[Concatenate[MPO, _Arguments], _Answer],
) -> Callable[Concatenate[PurifiedMPO, _Arguments], _Answer]:
    @wraps(method)
    def ask(self: PurifiedMPO, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Answer:
        return method(self.to_mpo(), *args, **kwargs)

    return ask


class PurifiedMPO:
    """A positive operator, given by its purification. With Kraus dimension 1 it is an MPS.

    It answers the questions that an `MPO` does, and takes part in its arithmetic, as the state of
    trace 1 that `to_mpo` gives. Each answer converts it anew.

    Args:
        cores: One array (left bond, site, Kraus, right bond) for each place in the chain.
        order: The site at each place, by default 0, 1, 2, ...

    Examples:
        >>> round(qst.PurifiedMPO([np.eye(2).reshape(1, 2, 2, 1)]).purity(), 9)
        0.5
    """

    def __init__(self, cores: Iterable[Array], *, order: Iterable[int] | None = None) -> None:
        self.cores = tuple(as_complex(core) for core in cores)
        check_chain(self.cores, "left bond, site, Kraus, right bond")
        self.order = check_order(order, len(self.cores))

    @classmethod
    def from_mps(cls, cores: Iterable[Array]) -> PurifiedMPO:
        """The pure state of an MPS.

        Args:
            cores: One array (left bond, site, right bond) a site.

        Returns:
            A purification of Kraus dimension 1.

        Examples:
            >>> qst.PurifiedMPO.from_mps([np.ones((1, 2, 1))] * 3).kraus
            1
        """
        return cls(as_complex(core).unsqueeze(-2) for core in cores)

    @classmethod
    def from_vector(cls, vector: Array, *, d: int = 2) -> PurifiedMPO:
        """The pure state with these amplitudes.

        Args:
            vector: (d^n,), with site 0 as the most significant factor.
            d: The dimension of a site.

        Returns:
            A purification of Kraus dimension 1.

        Examples:
            >>> qst.PurifiedMPO.from_vector(np.array([1, 0, 0, 1])).bond_dims
            [2]
        """
        vector = as_complex(vector)
        if vector.ndim != 1 or not 0 < vector.norm() < math.inf:
            raise InputError("a state vector must be one-dimensional, finite and not zero.")
        shape = [d] * count_sites(len(vector), d)
        return cls.from_mps(trains.tt_svd(vector.reshape(shape), None, 100 * EXACT)[0])

    @property
    def n(self) -> int:
        return len(self.cores)

    @property
    def d(self) -> int:
        return self.cores[0].shape[1]

    @property
    def bond_dims(self) -> list[int]:
        """The n - 1 inner bonds κ."""
        return trains.bond_dims(list(self.cores))

    @property
    def kraus(self) -> int:
        """The largest Kraus dimension."""
        return max(core.shape[2] for core in self.cores)

    @property
    def device(self) -> torch.device:
        return self.cores[0].device

    def to(self, device: str | torch.device) -> PurifiedMPO:
        """The same state on another device.

        Args:
            device: Such as "cpu" or "cuda".

        Returns:
            A PurifiedMPO.

        Examples:
            >>> qst.states.ring(4).to("cpu").n
            4
        """
        return PurifiedMPO((core.to(device) for core in self.cores), order=self.order)

    def reordered(self, order: Iterable[int] | None = None) -> PurifiedMPO:
        """The same state on a chain with its sites in `order`, by default 0, 1, 2, ...

        Args:
            order: The site at each place.

        Returns:
            A PurifiedMPO whose sites keep their numbers.

        Examples:
            >>> qst.states.graph(4, edges=[(0, 2), (1, 3)]).reordered([0, 2, 1, 3]).bond_dims
            [2, 1, 2]
        """
        wanted = check_order(order, self.n)
        if wanted == self.order:
            return self
        return PurifiedMPO(rearrange(self.cores, self.order, wanted), order=wanted)

    def __repr__(self) -> str:
        bond = max(self.bond_dims, default=1)
        return f"PurifiedMPO(n={self.n}, d={self.d}, max_bond={bond}, kraus={self.kraus})"

    def normalize(self) -> PurifiedMPO:
        """The same state with trace 1, each core a right isometry.

        Returns:
            A new PurifiedMPO.

        Examples:
            >>> state = qst.PurifiedMPO.from_mps([np.ones((1, 2, 1))]).normalize()
            >>> round(float(state.cores[0].norm()), 9)
            1.0
        """
        flat, _ = trains.right_orthogonalize([core.flatten(1, 2) for core in self.cores])
        return PurifiedMPO((core.unflatten(1, (self.d, -1)) for core in flat), order=self.order)

    def to_mpo(self) -> MPO:
        """The state as an MPO with trace 1.

        Returns:
            An MPO, whose bonds are the squares of these. One above 1 GiB is refused.

        Examples:
            >>> qst.PurifiedMPO.from_vector(np.array([1, 0, 0, 1])).to_mpo()
            MPO(n=2, d=2, max_bond=4)
        """
        entries = sum((core.numel() // core.shape[2]) ** 2 for core in self.cores)
        if entries > limits.MAX_DENSE_DIMENSION**2:
            raise InputError(
                f"the state is too entangled for an MPO: with its bond of {max(self.bond_dims)}, "
                f"the MPO would take {entries * 16 / 2**30:,.1f} GiB, above the limit of 1 GiB."
            )
        if is_differentiated(*self.cores):
            # Unlike the QR of `normalize`, this is smooth where a bond is not fully used.
            train = trains.unit_trace(trains.map_cores(double, self.cores))
        else:
            train = trains.map_cores(double, self.normalize().cores)
        state = MPO.from_train(train)
        state.order = self.order
        return state

    __add__ = _of_its_mpo(MPO.__add__)
    __sub__ = _of_its_mpo(MPO.__sub__)
    __mul__ = __rmul__ = _of_its_mpo(MPO.__mul__)
    trace = _of_its_mpo(MPO.trace)
    inner = _of_its_mpo(MPO.inner)
    norm = _of_its_mpo(MPO.norm)
    log_norm = _of_its_mpo(MPO.log_norm)
    distance = _of_its_mpo(MPO.distance)
    relative_error = _of_its_mpo(MPO.relative_error)
    truncate = _of_its_mpo(MPO.truncate)
    reduced = _of_its_mpo(MPO.reduced)
    reduced_density_matrix = _of_its_mpo(MPO.reduced_density_matrix)
    purity = _of_its_mpo(MPO.purity)
    log_purity = _of_its_mpo(MPO.log_purity)
    expectation = _of_its_mpo(MPO.expectation)
    to_dense = _of_its_mpo(MPO.to_dense)
    to_train = _of_its_mpo(MPO.to_train)
