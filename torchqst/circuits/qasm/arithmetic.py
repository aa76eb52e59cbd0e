"""The values of a program's angles and indices."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from openqasm3 import ast

from torchqst.errors import InputError, shown

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau, "euler": math.e}
_TRIGONOMETRIC = ("sin", "cos", "tan")
_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in (*_TRIGONOMETRIC, "exp", "log", "sqrt")},
    **{arc + name: getattr(math, f"a{name}") for arc in ("a", "arc") for name in _TRIGONOMETRIC},
    "ln": math.log,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "**": math.pow,
}


class Arithmetic:
    """Evaluates expressions, and counts their words in `words`."""

    def __init__(self, version: int) -> None:
        self.version, self.words = version, 0

    def number(self, node: Any, values: Mapping[str, float]) -> float:
        try:
            if abs(value := self._value(node, values)) < 1e15:
                return value
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            pass
        raise InputError("an expression has no value, or a far too large one.")

    def integer(self, node: Any, values: Mapping[str, float]) -> int:
        if (value := self.number(node, values)) % 1:
            raise InputError(f"expected a whole number, found {value:g}.")
        return int(value)

    def indices(self, node: Any, values: Mapping[str, float], size: int = 0) -> Sequence[int]:
        """i, {i, j}, or start:stop and start:step:stop, which include their stop."""
        if not isinstance(node, ast.RangeDefinition):
            members = node.values if isinstance(node, ast.DiscreteSet) else [node]
            return [self.integer(member, values) for member in members]
        start, step, stop = (
            default if part is None else self.integer(part, values)
            for part, default in ((node.start, 0), (node.step, 1), (node.end, size - 1))
        )
        if not step:
            raise InputError("a range cannot have the step 0.")
        start, stop = (end + size if -size <= end < 0 else end for end in (start, stop))
        return range(start, stop + (1 if step > 0 else -1), step)

    def _value(self, node: Any, values: Mapping[str, float]) -> float:
        self.words += 1
        match node:
            case ast.Identifier(name=name) if name in values:
                return values[name]
            case ast.IntegerLiteral() | ast.FloatLiteral():
                return node.value
            case ast.UnaryExpression(op=ast.UnaryOperator(name="-")):
                return -self._value(node.expression, values)
            case ast.FunctionCall(arguments=[argument]) if node.name.name in _OPERATIONS:
                return _OPERATIONS[node.name.name](self._value(argument, values))
            case ast.BinaryExpression() if (sign := node.op.name) in _OPERATIONS:
                left, right = self._value(node.lhs, values), self._value(node.rhs, values)
                value, whole = _OPERATIONS[sign](left, right), type(left) is type(right) is int
                if whole and sign == "/" and value % 1 and self.version == 3:
                    raise InputError(
                        f"programs differ on whether {left}/{right} is rounded down. Write "
                        f"{left}.0/{right}, or the whole number."
                    )
                return (
                    int(value) if whole and not value % 1 and abs(value) < 2**53 else float(value)
                )
        found = shown(node.name) if isinstance(node, ast.Identifier) else f"a {type(node).__name__}"
        raise InputError(f"expected a number, found {found}.")
