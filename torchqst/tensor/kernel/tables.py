"""The table layout, for sites with few effects.

Several sites are fused into a block, whose table holds the matrix of each of its joint codes.
Then v ← v·T[code] for all rows is one weighted sum of the table's rows. The gradient of a table
is one more, over the rows sorted by their code. Rows go through in chunks, which bounds the
memory and keeps the running vectors in cache.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchqst import devices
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

_CHUNK_ROWS = 16_384
_CHUNK_ENTRIES = 2**26
_CACHED_INDICES = 2**28
# Up to this bond, gathering single entries beats gathering rows and transposing them.
_NARROW_BOND = 4


@dataclass
class _Indices:
    """What is gathered for one block of one chunk, spelled out for one bond."""

    lookup: Tensor  # (rows·bond,) table rows that each data row reads
    sorted_rows: Tensor  # (bond·rows,) the rows by code, once for each bond index
    groups: Tensor  # (bond·codes + 1,) offsets into sorted_rows
    entries: Tensor | None  # (bond·rows,) the same places in a flat (rows, bond) matrix


class _Chunk:
    def __init__(self, joint: np.ndarray, size: int, device: torch.device) -> None:
        """`joint` (blocks, rows) holds each row's code in each block, below `size`."""
        self.rows = joint.shape[1]
        self.size = size
        self.joint = int32(joint, device)
        self.order = int32(np.argsort(joint, axis=1, kind="stable"), device)
        counts = np.stack([np.bincount(block, minlength=size) for block in joint])
        # Where each code's rows begin in `order`, and where the last ones end.
        self.bounds = int32(np.pad(counts.cumsum(1), ((0, 0), (1, 0))), device)
        self.cache: dict[int, _Indices] = {}

    def indices(self, block: int, table_rows: Tensor, keep: bool) -> _Indices:
        if block in self.cache:
            return self.cache[block]
        bond = table_rows.shape[1]
        order, entries = self.order[block], None
        if keep and bond <= _NARROW_BOND:
            entries = (bond * order + steps(bond, 1, order.device)[:, None]).view(-1)
        found = _Indices(
            table_rows.index_select(0, self.joint[block]).view(-1),
            order.expand(bond, -1).reshape(-1),
            repeat_offsets(self.bounds[block, :-1], self.rows, bond),
            entries,
        )
        if keep:
            self.cache[block] = found
        return found


class TableLayout:
    def __init__(self, codes: np.ndarray, vectors: Tensor, block_sites: int, bond: int) -> None:
        rows, self.n = codes.shape
        effects, device = vectors.shape[1], vectors.device
        self.vectors, self.block_sites, self.bond = vectors, block_sites, bond
        self.blocks = -(-self.n // block_sites)
        self.size = effects**block_sites
        self.rescale_blocks = max(1, RESCALE_SITES // block_sites)
        self.keep = (2 + (bond <= _NARROW_BOND)) * rows * self.blocks * bond <= _CACHED_INDICES
        self.table_rows = steps(self.size * bond, 1, device).view(bond, -1).T.contiguous()
        factor = devices.chunk_factor(device)
        fitting = _CHUNK_ENTRIES * min(factor, 4) // (self.blocks * bond)
        most = max(256, min(max(_CHUNK_ROWS * factor, 8 * self.size), fitting))
        self.chunks = [
            _Chunk(self._fuse(part, effects), self.size, device)
            for part in np.array_split(codes, -(-rows // most))
        ]
        self.offsets = steps((self.chunks[0].rows + 1) * bond, bond, device)

    def _fuse(self, codes: np.ndarray, effects: int) -> np.ndarray:
        # 16-bit keys get NumPy's radix sort.
        padded = np.zeros((self.blocks * self.block_sites, len(codes)), dtype=np.uint16)
        padded[: self.n] = codes.T
        joint = padded[:: self.block_sites]
        for site in range(1, self.block_sites):
            joint = joint * np.uint16(effects) + padded[site :: self.block_sites]
        return joint

    def values(self, cores: Tensor, rescale: bool) -> tuple[Tensor, Tensor]:
        forward = self._products(self._site_matrices(cores))[-1]
        results = [self._sweep(chunk, forward, rescale)[2:] for chunk in self.chunks]
        return torch.cat([value for value, _ in results]), torch.cat([log for _, log in results])

    def adjoint(
        self, left: Tensor, right: Tensor, weights: Tensor, log: bool, shift: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        left_sites = self._site_matrices(left)
        right_sites = left_sites if right is left else self._site_matrices(right)
        prefixes = self._products(left_sites)
        whole = prefixes[-1] if right is left else self._products(right_sites)[-1]
        forward, gradient = prefixes[-1], torch.zeros_like(whole)
        backward = whole.unflatten(1, (self.bond, -1)).transpose(1, 3).flatten(1, 2).contiguous()
        total = weights.new_zeros(())
        for chunk, weight in zip(
            self.chunks, weights.split([c.rows for c in self.chunks]), strict=True
        ):
            befores, scales, value, log_scale = self._sweep(chunk, forward, log)
            if log:
                value = value.abs().clamp_min_(TINY)
                total += weight @ (value.log() + log_scale - shift)
                weight = weight / value
            self._sweep_back(chunk, backward, befores, scales, weight.to(left.dtype), gradient)
        return self._site_gradients(gradient, prefixes, right_sites), total

    def _site_matrices(self, cores: Tensor) -> Tensor:
        """(blocks, sites, bond, effects·bond); identity matrices fill up the last block."""
        matrices = self.vectors.to(cores.dtype)[:, None] @ cores
        missing = self.blocks * self.block_sites - self.n
        if missing:
            eye = torch.eye(self.bond, dtype=cores.dtype, device=cores.device)
            matrices = torch.cat([matrices, eye[:, None].expand(missing, *matrices.shape[1:])])
        return matrices.reshape(self.blocks, self.block_sites, self.bond, -1)

    def _products(self, sites: Tensor) -> list[Tensor]:
        """The tables (blocks, bond·codes, bond) of the first 1, 2, ... sites of each block."""
        products = [sites[:, 0].reshape(self.blocks, -1, self.bond)]
        for site in range(1, self.block_sites):
            products.append(
                torch.bmm(products[-1], sites[:, site]).view(self.blocks, -1, self.bond)
            )
        return products

    def _sweep(
        self, chunk: _Chunk, tables: Tensor, rescale: bool
    ) -> tuple[list[Tensor], dict[int, Tensor], Tensor, Tensor]:
        """Left to right: the vectors before each later block, their scales, values, log scales."""
        offsets = self.offsets[: chunk.rows + 1]
        vectors = [tables[0, : self.size].index_select(0, chunk.joint[0])]
        scales = {}
        log_scale = tables.new_zeros(chunk.rows, dtype=torch.float64)
        for block in range(1, self.blocks - 1):
            if rescale and block % self.rescale_blocks == 0:
                scales[block] = row_norms(vectors[-1])
                vectors[-1] /= scales[block]
                log_scale += scales[block][:, 0].log()
            lookup = chunk.indices(block, self.table_rows, self.keep).lookup
            vectors.append(sorted_gather_sum(tables[block], lookup, offsets, vectors[-1].view(-1)))
        if self.blocks == 1:
            return vectors, scales, vectors[0][:, 0].double(), log_scale
        # The end bonds have size 1, so the first and the last block are plain lookups.
        last = tables[-1, :, 0].view(self.bond, -1).T.contiguous().index_select(0, chunk.joint[-1])
        return vectors, scales, row_sums(last.mul_(vectors[-1])).double(), log_scale

    def _sweep_back(
        self,
        chunk: _Chunk,
        tables: Tensor,
        befores: list[Tensor],
        scales: dict[int, Tensor],
        weight: Tensor,
        gradient: Tensor,
    ) -> None:
        offsets = self.offsets[: chunk.rows + 1]
        if self.blocks == 1:
            after = weight[:, None] * torch.eye(1, self.bond, device=weight.device)
        else:
            sums = gather_sum(
                befores[-1],
                chunk.order[-1],
                chunk.bounds[-1],
                weight.index_select(0, chunk.order[-1]),
            )
            gradient[-1, :, 0] += sums.T.reshape(-1)
            after = tables[-1, : self.size].index_select(0, chunk.joint[-1])
            after *= weight[:, None]
        for block in range(self.blocks - 2, 0, -1):
            indices = chunk.indices(block, self.table_rows, self.keep)
            if indices.entries is None:
                before = flat_transpose(befores[block - 1].index_select(0, chunk.order[block]))
            else:
                before = befores[block - 1].view(-1).index_select(0, indices.entries)
            gradient[block] += sorted_gather_sum(after, indices.sorted_rows, indices.groups, before)
            after = sorted_gather_sum(tables[block], indices.lookup, offsets, after.view(-1))
            if block in scales:
                after /= scales[block]
        gradient[0, : self.size] += gather_sum(after, chunk.order[0], chunk.bounds[0], None)

    def _site_gradients(self, gradient: Tensor, prefixes: list[Tensor], sites: Tensor) -> Tensor:
        """Peel the sites off the tables' gradients, last first, and undo the effects."""
        parts = []
        for site in range(self.block_sites - 1, 0, -1):
            gradient = gradient.view(self.blocks, -1, sites.shape[3])
            parts.append(torch.bmm(prefixes[site - 1].mT, gradient))
            gradient = torch.bmm(gradient, sites[:, site].mT)
        parts.append(gradient.view(self.blocks, self.bond, -1))
        by_effect = (
            torch.stack(parts[::-1], 1).flatten(0, 1)[: self.n].unflatten(2, (-1, self.bond))
        )
        return self.vectors.to(gradient.dtype).mT[:, None] @ by_effect
