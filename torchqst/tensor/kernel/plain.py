"""The plain layout: each row by itself, in operations that autograd differentiates to any order.

It shares no work between rows, and serves only where a derivative is asked of the kernel.
"""

import numpy as np
import torch
from torch import Tensor

from torchqst.tensor.kernel.gather import TINY


class PlainLayout:
    def __init__(self, codes: np.ndarray, vectors: Tensor) -> None:
        columns = torch.from_numpy(codes.T.astype(np.int64)).to(vectors.device)
        self._rows, self._sites = len(codes), list(zip(vectors, columns, strict=True))

    def values(self, cores: Tensor, rescale: bool) -> tuple[Tensor, Tensor]:
        befores, log_scale = self._sweep(cores, self._effects(cores.dtype), rescale)
        return befores[-1][:, 0].double(), log_scale

    def adjoint(
        self, left: Tensor, right: Tensor, weights: Tensor, log: bool, shift: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        effects = self._effects(left.dtype)
        befores, log_scale = self._sweep(left, effects, log)
        afters, _ = self._sweep(right.flip(0).transpose(1, 3), effects[::-1], log)
        gradients = []
        for core, before, effect, after in zip(
            left, befores, effects, afters[-2::-1], strict=False
        ):
            weight = weights.to(left.dtype)
            if log:
                # The row's value in the scales of this site's two vectors, which thus cancel.
                value = (_step(before, core, effect) * after).sum(1)
                weight = weight / value.abs().clamp_min(TINY)
            outer = (effect[:, :, None] * after[:, None]).flatten(1)
            gradients.append(((before.T * weight) @ outer).view(core.shape))
        total = weights.new_zeros(())
        if log:
            value = befores[-1][:, 0].double().abs().clamp_min(TINY)
            total = weights @ (value.log() + log_scale - shift)
        return torch.stack(gradients), total

    def _effects(self, dtype: torch.dtype) -> list[Tensor]:
        """For each site, the rows' factors (rows, d²)."""
        return [vectors.to(dtype).index_select(0, codes) for vectors, codes in self._sites]

    def _sweep(
        self, cores: Tensor, effects: list[Tensor], rescale: bool
    ) -> tuple[list[Tensor], Tensor]:
        """The rows' vectors (rows, bond) at all n + 1 cuts, and the log of the last one's scale."""
        root = torch.eye(1, cores.shape[1], dtype=cores.dtype, device=cores.device)
        vectors = [root.expand(self._rows, -1)]
        log_scale = root.new_zeros(self._rows, dtype=torch.float64)
        for core, effect in zip(cores, effects, strict=True):
            vector = _step(vectors[-1], core, effect)
            if rescale:
                # Any constant will do, since its logarithm is put back.
                size = vector.detach().abs().sum(1)
                size = torch.where(size > 0, size, 1)
                vector, log_scale = vector / size[:, None], log_scale + size.double().log()
            vectors.append(vector)
        return vectors, log_scale


def _step(before: Tensor, core: Tensor, effect: Tensor) -> Tensor:
    opened = (before @ core.flatten(1)).view(len(before), *core.shape[1:])
    return (effect[:, None] @ opened)[:, 0]
