"""The tree layout, for many distinct effects, large bonds or short chains.

Rows that begin alike share the work on their common prefix, and rows that end alike on their
suffix; the two trees meet in the middle of the chain. A level is one GEMM of its parents' vectors
with the core, then one gather that mixes the result with each child's effect.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchqst.tensor.kernel.gather import (
    RESCALE_SITES,
    TINY,
    flat_transpose,
    gather_sum,
    int32,
    repeat_offsets,
    row_norms,
    row_sums,
    sorted_gather_sum,
    steps,
)

_CHUNK_ROWS = 2**17
_CHUNK_ENTRIES = 2**27
# Up to this many pairs of leaves a row, one GEMM of all pairs beats gathering each row's pair.
_PAIRS_PER_ROW = 16


@dataclass
class _Level:
    code: Tensor  # (children,) the effect on this site
    parent: Tensor  # (children,) ascending
    starts: Tensor  # (parents,) each parent's first child


@dataclass
class _Pass:
    """What a sweep from the root leaves for the sweep back."""

    vectors: list[Tensor]  # the root's and each level's
    effects: list[Tensor]
    scales: dict[int, Tensor]
    log_scale: Tensor  # (leaves,)


def _starts(sorted_keys: np.ndarray, count: int, device: torch.device) -> Tensor:
    return int32(np.searchsorted(sorted_keys, np.arange(count)), device)


class _Tree:
    """The distinct prefixes of the rows of `codes`."""

    def __init__(self, codes: np.ndarray, effects: int, device: torch.device) -> None:
        node = np.zeros(len(codes), dtype=np.int64)
        self.levels = []
        self.leaves = 1
        for column in codes.T:
            keys, node = np.unique(node * effects + column, return_inverse=True)
            parent, code = np.divmod(keys, effects)
            starts = _starts(parent, self.leaves, device)
            self.levels.append(_Level(int32(code, device), int32(parent, device), starts))
            self.leaves = len(keys)
        order = np.argsort(node, kind="stable")
        self.leaf = int32(node, device)
        self.order = int32(order, device)
        self.groups = _starts(node[order], self.leaves + 1, device)

    def descend(self, cores: Tensor, vectors: Tensor, rescale: bool) -> _Pass:
        bond, size = cores.shape[1:3]
        root = torch.eye(1, bond, dtype=cores.dtype, device=cores.device)
        done = _Pass([root], [], {}, root.new_zeros(1, dtype=torch.float64))
        for depth, level in enumerate(self.levels):
            opened = (done.vectors[-1] @ cores[depth].flatten(1)).view(-1, bond)
            effects = vectors[depth].index_select(0, level.code)
            reads = steps(len(opened), 1, cores.device).view(-1, size).index_select(0, level.parent)
            offsets = steps(effects.numel() + 1, size, cores.device)
            children = sorted_gather_sum(opened, reads.view(-1), offsets, effects.view(-1))
            if done.scales:
                done.log_scale = done.log_scale.index_select(0, level.parent)
            # Half the usual interval, since the values of two trees are multiplied.
            if rescale and (depth + 1) % (RESCALE_SITES // 2) == 0:
                done.scales[depth] = row_norms(children)
                children /= done.scales[depth]
                done.log_scale = done.log_scale + done.scales[depth][:, 0].log().double()
            done.vectors.append(children)
            done.effects.append(effects)
        done.log_scale = done.log_scale.expand(self.leaves)
        return done

    def ascend(self, cores: Tensor, done: _Pass, after: Tensor) -> Tensor:
        """The gradients of this half's cores, from those of the leaves' vectors."""
        bond, size = cores.shape[1:3]
        gradients = torch.empty_like(cores)
        for depth, level in reversed(list(enumerate(self.levels))):
            if depth in done.scales:
                after = after / done.scales[depth]
            children = steps(len(after), 1, cores.device).expand(size, -1).reshape(-1)
            offsets = repeat_offsets(level.starts, len(after), size)
            opened = sorted_gather_sum(
                after, children, offsets, flat_transpose(done.effects[depth])
            )
            opened = opened.view(size, -1, bond)
            gradients[depth] = (done.vectors[depth].T @ opened).transpose(0, 1)
            after = torch.addbmm(done.vectors[depth], opened, cores[depth].permute(1, 2, 0), beta=0)
        return gradients


class _Chunk:
    def __init__(self, codes: np.ndarray, middle: int, effects: int, device: torch.device) -> None:
        self.rows = len(codes)
        self.left = _Tree(codes[:, :middle], effects, device)
        self.right = _Tree(codes[:, middle:][:, ::-1], effects, device)
        self.pair = None
        if self.left.leaves * self.right.leaves <= _PAIRS_PER_ROW * self.rows:
            self.pair = self.left.leaf.long() * self.right.leaves + self.right.leaf

    def join(self, left: _Pass, right: _Pass) -> tuple[Tensor, Tensor]:
        before, after = left.vectors[-1], right.vectors[-1]
        if self.pair is not None:
            value = (before @ after.T).view(-1).index_select(0, self.pair)
        else:
            terms = before.index_select(0, self.left.leaf).mul_(
                after.index_select(0, self.right.leaf)
            )
            value = row_sums(terms)
        log_scale = value.new_zeros(self.rows, dtype=torch.float64)
        for tree, done in ((self.left, left), (self.right, right)):
            if done.scales:
                log_scale += done.log_scale.index_select(0, tree.leaf)
        return value.double(), log_scale

    def split(self, left: _Pass, right: _Pass, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint of `join`: the gradients of the left and of the right leaves."""
        before, after = left.vectors[-1], right.vectors[-1]
        if self.pair is not None:
            pairs = weight.new_zeros(len(before) * len(after)).index_add_(0, self.pair, weight)
            pairs = pairs.view(len(before), -1)
            return pairs @ after, pairs.T @ before

        def gather(tree: _Tree, other: _Tree, vectors: Tensor) -> Tensor:
            partners = other.leaf.index_select(0, tree.order)
            return gather_sum(vectors, partners, tree.groups, weight.index_select(0, tree.order))

        return gather(self.left, self.right, after), gather(self.right, self.left, before)


def _mirror(cores: Tensor) -> Tensor:
    return cores.flip(0).transpose(1, 3).contiguous()


def chunk_rows(n: int, site_dimension: int, bond: int, factor: int) -> int:
    """The most rows of a chunk, a power of two so that neighbouring bonds share a layout."""
    fitting = (
        _CHUNK_ENTRIES * min(factor, 2) // (n * (bond + site_dimension) + site_dimension * bond)
    )
    return min(_CHUNK_ROWS * factor, 1 << max(8, fitting.bit_length() - 1))


class TreeLayout:
    def __init__(self, codes: np.ndarray, vectors: Tensor, most_rows: int) -> None:
        self.middle = codes.shape[1] // 2
        self.vectors = vectors
        self.chunks = [
            _Chunk(part, self.middle, vectors.shape[1], vectors.device)
            for part in np.array_split(codes, -(-len(codes) // most_rows))
        ]

    def _descend(
        self, chunk: _Chunk, left: Tensor, mirrored: Tensor, rescale: bool
    ) -> tuple[_Pass, _Pass]:
        vectors = self.vectors.to(left.dtype)
        return (
            chunk.left.descend(left[: self.middle], vectors, rescale),
            chunk.right.descend(mirrored, vectors.flip(0), rescale),
        )

    def values(self, cores: Tensor, rescale: bool) -> tuple[Tensor, Tensor]:
        mirrored = _mirror(cores[self.middle :])
        results = [c.join(*self._descend(c, cores, mirrored, rescale)) for c in self.chunks]
        return torch.cat([value for value, _ in results]), torch.cat([log for _, log in results])

    def adjoint(
        self, left: Tensor, right: Tensor, weights: Tensor, log: bool, shift: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        middle = self.middle
        mirrored_right = _mirror(right[middle:])
        mirrored_left = mirrored_right if left is right else _mirror(left[middle:])
        first, second = torch.zeros_like(left[:middle]), torch.zeros_like(mirrored_right)
        total = weights.new_zeros(())
        for chunk, weight in zip(
            self.chunks, weights.split([c.rows for c in self.chunks]), strict=True
        ):
            passes = self._descend(chunk, left, mirrored_right, log)
            if log:
                value, log_scale = chunk.join(*passes)
                value = value.abs().clamp_min_(TINY)
                total += weight @ (value.log() + log_scale - shift)
                weight = weight / value
            afters = chunk.split(*passes, weight.to(left.dtype))
            first += chunk.left.ascend(right[:middle], passes[0], afters[0])
            second += chunk.right.ascend(mirrored_left, passes[1], afters[1])
        return torch.cat([first, _mirror(second)]), total
