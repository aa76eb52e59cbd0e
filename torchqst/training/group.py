"""Sums over the processes of one fit."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchqst.solvers.group import Group, T


class ProcessGroup(Group):
    """The processes of torch.distributed's default group."""

    def __init__(self) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        #: What this process has put into sums so far.
        self.bytes_summed = 0

    def sum(self, tensor: Tensor) -> Tensor:
        # all_reduce works in place, and silently gives wrong sums unless the tensor is contiguous.
        total = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(torch.view_as_real(total) if total.is_complex() else total)
        self.bytes_summed += total.nbytes
        return total

    def agree(self, decide: Callable[[], T]) -> T:
        box: list[Any] = [None if self.rank else decide()]
        dist.broadcast_object_list(box)
        decided: T = box[0]
        return decided

    def broadcast(self, tensor: Tensor) -> Tensor:
        shared = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.broadcast(shared, 0)
        return shared
