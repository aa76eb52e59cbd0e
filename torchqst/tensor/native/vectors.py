"""A few lines of notation for writing loops over explicit vectors in LLVM's language.

A vector may have any number of lanes: LLVM splits it over the registers that the processor has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce, wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class Value:
    """An integer, a pointer, a real number or a vector of them, with arithmetic as in C."""

    def __init__(self, builder: ir.IRBuilder, raw: Any) -> None:
        self.builder = builder
        self.raw = _INDEX(raw) if isinstance(raw, int) else raw

    def _new(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def _apply(self, whole: str, real: str, other: Value | int) -> Value:
        name = whole if isinstance(self.raw.type, ir.IntType) else real
        return self._new(getattr(self.builder, name)(self.raw, _raw(other)))

    def __add__(self, other: Value | int) -> Value:
        if isinstance(self.raw.type, ir.PointerType):
            return self._new(self.builder.gep(self.raw, [_raw(other)]))
        return self._apply("add", "fadd", other)

    def __sub__(self, other: Value | int) -> Value:
        return self._apply("sub", "fsub", other)

    def __mul__(self, other: Value | int) -> Value:
        return self._apply("mul", "fmul", other)

    def __mod__(self, other: Value | int) -> Value:
        return self._apply("urem", "frem", other)

    def compare(self, relation: str, other: Value | int) -> Value:
        return self._new(self.builder.icmp_signed(relation, self.raw, _raw(other)))

    def choose(self, if_true: Value, if_false: Value) -> Value:
        return self._new(self.builder.select(self.raw, if_true.raw, if_false.raw))

    def read(self) -> Value:
        """What a pointer points to. Indices are never negative."""
        found = self.builder.load(self.raw)
        short = isinstance(found.type, ir.IntType) and found.type.width < 64
        return self._new(self.builder.zext(found, _INDEX) if short else found)

    def write(self, value: Value) -> None:
        self.builder.store(value.raw, self.raw)

    def load(self, lanes: int) -> Value:
        vector = ir.VectorType(self.raw.type.pointee, lanes)
        return self._new(
            self.builder.load(self.builder.bitcast(self.raw, vector.as_pointer()), align=4)
        )

    def store(self, vector: Value) -> None:
        pointer = self.builder.bitcast(self.raw, vector.raw.type.as_pointer())
        self.builder.store(vector.raw, pointer, align=4)

    def zeros(self, lanes: int) -> Value:
        """A vector of the type that a pointer points to."""
        return self._new(ir.VectorType(self.raw.type.pointee, lanes)(None))

    def splat(self, lanes: int) -> Value:
        single = ir.VectorType(self.raw.type, 1)(ir.Undefined)
        return self._new(self.builder.insert_element(single, self.raw, _LANE(0))).pick([0] * lanes)

    def pick(self, lanes: Sequence[int], other: Value | None = None) -> Value:
        """These lanes of a vector, which those of `other` continue."""
        mask = ir.VectorType(_LANE, len(lanes))(list(lanes))
        return self._new(self.builder.shuffle_vector(self.raw, (other or self).raw, mask))

    def _call(self, name: str, *others: Value) -> Value:
        kind = self.raw.type
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * (1 + len(others))),
            f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}",
        )
        return self._new(self.builder.call(function, [self.raw, *(o.raw for o in others)]))

    def plus_product(self, a: Value, b: Value) -> Value:
        return a._call("fmuladd", b, self)

    def __abs__(self) -> Value:
        return self._call("fabs")

    def fold(self, lanes: int) -> Value:
        """Add a vector's halves until it has that many lanes."""
        half = self.raw.type.count // 2
        if half < lanes:
            return self
        return (self.pick(range(half)) + self.pick(range(half, 2 * half))).fold(lanes)

    def sum(self) -> Value:
        return self._new(self.builder.extract_element(self.fold(1).raw, _LANE(0)))


def _raw(value: Value | int) -> Any:
    return value.raw if isinstance(value, Value) else _INDEX(value)


def equal(*pairs: tuple[Value, int]) -> Value:
    """Whether each integer is the number beside it."""
    tests = [value.compare("==", number) for value, number in pairs]
    builder = tests[0].builder
    return Value(builder, reduce(builder.and_, (test.raw for test in tests)))


class Code:
    """The control flow of a primitive."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def variable(self, initial: Value | int) -> Value:
        """A pointer to a local variable, which LLVM keeps in registers."""
        slot = cgutils.alloca_once(self.builder, _raw(initial).type)
        self.builder.store(_raw(initial), slot)
        return Value(self.builder, slot)

    @contextmanager
    def range(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.builder, _raw(start), _raw(stop), _INDEX(step)) as loop:
            yield Value(self.builder, loop[0])
            latch = self.builder.basic_block
        # The vectors are explicit. LLVM's own unrolling would only lengthen the compilation.
        module = self.builder.module
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        name = module.add_metadata([ir.MetaDataString(module, f"loop{len(module.metadata)}")])
        name.operands = (name, hint)
        latch.terminator.set_metadata("llvm.loop", name)

    def cases(self, *conditions: Value) -> Iterator[int]:
        """if, elif, ..., else: the body of a loop over this is written once for each branch."""
        end = self.builder.append_basic_block()
        for case, condition in enumerate(conditions):
            with self.builder.if_then(condition.raw):
                yield case
                self.builder.branch(end)
        yield len(conditions)
        self.builder.branch(end)
        self.builder.position_at_end(end)

    def lanes(self, width: Value) -> Iterator[tuple[int, Value | int]]:
        """A branch for each kind of `width`, a multiple of 4: the lanes to use, and the width."""
        kinds = width.compare("==", 4), width.compare("==", 16), (width % 16).compare("==", 0)
        for case in self.cases(*kinds):
            yield ((4, 4), (16, 16), (16, width), (4, width))[case]


def primitive(returns: str = "nothing", *, inline: bool = False) -> Callable[[Any], Any]:
    """Make `write(code, *values)` callable from compiled code, without its first argument.

    Arrays arrive as pointers. It returns "nothing", or a "pointer" or a "number" of the type of
    its first argument, which is a pointer. Unless `inline`, it returns nothing, and all calls share
    one copy of the machine code.
    """

    def decorate(write: Callable[..., Value | None]) -> Any:
        @wraps(write)
        def typed(_: Any, *given: Any) -> tuple[Any, Callable[..., Any]]:
            kinds = [_passed_as(kind) for kind in given]
            results = {"nothing": types.none, "pointer": kinds[0], "number": kinds[0].dtype}

            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                raws = [
                    context.make_array(old)(context, builder, raw).data
                    if isinstance(old, types.Array)
                    else context.cast(builder, raw, old, new)
                    for raw, old, new in zip(arguments, signature.args, kinds, strict=True)
                ]
                if inline:
                    value = write(Code(builder), *(Value(builder, raw) for raw in raws))
                    return context.get_dummy_value() if value is None else value.raw
                name = "_".join(["torchqst", write.__name__, *map(str, kinds)]).replace("*", "p")
                builder.call(_function(builder.module, name, write, raws), raws)
                return context.get_dummy_value()

            return results[returns](*map(types.unliteral, given)), generate

        return intrinsic(prefer_literal=False)(typed)

    return decorate


def _passed_as(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return types.CPointer(kind.dtype)
    return types.int64 if isinstance(kind, types.Integer | types.Boolean) else kind


def _function(module: ir.Module, name: str, write: Callable[..., Any], raws: list[Any]) -> Any:
    if name not in module.globals:
        kind = ir.FunctionType(ir.VoidType(), [raw.type for raw in raws])
        function = ir.Function(module, kind, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        write(Code(builder), *(Value(builder, argument) for argument in function.args))
        builder.ret_void()
    return module.globals[name]
