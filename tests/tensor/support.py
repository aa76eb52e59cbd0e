"""Derivatives in all of PyTorch's modes, against finite differences."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck


def random(*shape, dtype=torch.float64, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return torch.as_tensor(real + 1j * imaginary if dtype.is_complex else real)


def real_parts(outputs):
    outputs = [outputs] if isinstance(outputs, torch.Tensor) else outputs
    return [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in outputs]


def along_a_line(function, inputs):
    """A random combination of the outputs, as a function of one real number."""
    steps = [
        random(*x.shape, dtype=x.dtype, seed=100 + i) * x.abs().mean() for i, x in enumerate(inputs)
    ]

    def line(t):
        outputs = real_parts(function(*(x + t * s for x, s in zip(inputs, steps, strict=True))))
        return sum((x * random(*x.shape, seed=200 + i)).sum() for i, x in enumerate(outputs))

    return line


def by_dual_numbers(line, t):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(line(forward_ad.make_dual(t, t + 1))).tangent
    return 0.0 if tangent is None else tangent


def forward(line):
    return lambda t: torch.func.jvp(line, (t,), (torch.ones_like(t),))[1]


# All of these give 0, and no error, for a result that is detached.
FIRST = {
    "reverse": functional.jacobian,
    "dual numbers": by_dual_numbers,
    "func.grad": lambda line, t: torch.func.grad(line)(t),
    "func.jvp": lambda line, t: forward(line)(t),
}
SECOND = {
    "reverse twice": functional.hessian,
    "func.hessian": lambda line, t: torch.func.hessian(line)(t),
    "func.jvp twice": lambda line, t: forward(forward(line))(t),
}
ZERO = torch.zeros((), dtype=torch.float64)


def assert_differentiable(function, *inputs):
    """To second order. The line's differences need no derivative, so they take the fast paths."""
    line, step = along_a_line(function, inputs), 1e-4
    at = [float(line(ZERO + k * step)) for k in range(-2, 3)]
    first = (at[0] - 8 * at[1] + 8 * at[3] - at[4]) / (12 * step)
    second = (-at[0] + 16 * at[1] - 30 * at[2] + 16 * at[3] - at[4]) / (12 * step**2)
    assert float(line(ZERO.clone().requires_grad_()).detach()) == pytest.approx(at[2], rel=1e-9)

    def flat(*arguments):
        return torch.cat([x.flatten() for x in real_parts(function(*arguments))])

    leaves = [x.clone().requires_grad_() for x in inputs]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(flat, leaves, fast_mode=True)
        assert gradgradcheck(flat, leaves, fast_mode=True)
    for modes, expected, tolerance in ((FIRST, first, 1e-7), (SECOND, second, 1e-4)):
        for name, mode in modes.items():
            assert float(mode(line, ZERO)) == pytest.approx(expected, rel=tolerance), name


def assert_refused(function, *inputs, match):
    """The value is given, and each kind of derivative raises."""
    line = along_a_line(function, inputs)
    assert float(line(ZERO.clone().requires_grad_()).detach()) == pytest.approx(float(line(ZERO)))
    for name, mode in (FIRST | SECOND).items():
        # Within torch.func, PyTorch itself may be the first to refuse, at a NumPy array.
        pattern = f"{match}|data pointer" if name.startswith("func") else match
        with pytest.raises(RuntimeError, match=pattern):
            mode(line, ZERO)
