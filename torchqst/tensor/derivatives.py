"""A derivative is right or it raises. It is never zero or wrong in silence.

Autograd cannot see into compiled code or NumPy. So each fast path asks `is_differentiated`, and if
so leaves the work to plain PyTorch. A result that has no derivative goes through `refuse`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed(*tensors: Tensor) -> bool:
    """Whether forward mode or `torch.func` is at work, which `requires_grad` does not show."""
    # Within nested transforms, a tensor does not tell whether an outer one follows it.
    return torch._C._are_functorch_transforms_active() or (
        forward_ad._current_level >= 0
        and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
    )


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked, in any mode, of what is now computed from `tensors`."""
    for tensor in tensors:
        if tensor.requires_grad and torch.is_grad_enabled():
            return True
    return is_transformed(*tensors)


def is_variable(tensor: Tensor) -> bool:
    """Whether nothing computed from `tensor` may be kept for a later call, even under `no_grad`.

    An optimiser changes such a tensor in place, and each derivative needs a graph of its own.
    """
    return tensor.requires_grad or is_transformed(tensor)


def refuse(result: Tensor, reason: str, *sources: Tensor) -> Tensor:
    """`result`, such that a derivative with respect to `sources` raises once it is taken.

    Its value stays usable. Unlike `once_differentiable`, this keeps the result tied to its sources,
    so that autograd cannot conclude that it does not depend on them.
    """
    return _Refusal.apply(result, reason, *sources) if is_differentiated(*sources) else result


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(result: Tensor, reason: str, *sources: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(ctx.reason)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(ctx.reason)
