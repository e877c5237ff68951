"""Numbers that hold a value for each of several packets, and compile to vector instructions.

Numba's auto-vectoriser does not vectorise across packets, so these types do it explicitly. They mix with
Python numbers, and a complex one keeps its real and imaginary parts in separate registers. Only `fma` and
complex products fuse their rounding, so a packet's result does not depend on the width or on inlining.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from torchbidir.engines.constants import CONVERGED_EXPONENT, FLOOR_EXPONENT

Lanes = Any
"""A real, complex or boolean value per lane, in annotations."""

MASK, REAL, COMPLEX = range(3)


class LaneType(types.Type):
    """`width` values of `bits` bits each, of one `kind`: MASK, REAL or COMPLEX."""

    def __init__(self, kind: int, bits: int, width: int) -> None:
        self.kind, self.bits, self.width = kind, bits, width
        super().__init__(f"Lanes({kind}, {bits}, {width})")

    def of(self, kind: int) -> "LaneType":
        return LaneType(kind, self.bits, self.width)

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.width)

    @property
    def limits(self) -> torch.finfo:
        return torch.finfo(torch.float32 if self.bits == 32 else torch.float64)

    def unify(self, context: Any, other: types.Type) -> "LaneType | None":
        """Let a sum start as `0.0` or `0j`."""
        return self if isinstance(other, types.Number) else None


@register_model(LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LaneType) -> None:
        mask, pair = ir.VectorType(ir.IntType(1), lanes.width), ir.ArrayType(lanes.vector, 2)
        super().__init__(manager, lanes, (mask, lanes.vector, pair)[lanes.kind])


class Emitter:
    """Writes the instructions for one lane type. A value is a list: [real] or [real, imaginary]."""

    def __init__(self, context: Any, builder: ir.IRBuilder, lanes: LaneType) -> None:
        self.context, self.builder, self.lanes = context, builder, lanes

    def parts(self, value: ir.Value, given: types.Type) -> list[ir.Value]:
        if isinstance(given, LaneType):
            return cgutils.unpack_tuple(self.builder, value, 2) if given.kind == COMPLEX else [value]
        if isinstance(given, types.Complex):
            return [self._splat(part, types.float64) for part in cgutils.unpack_tuple(self.builder, value, 2)]
        return [self._splat(value, given)]

    def whole(self, parts: list[ir.Value], kind: int) -> ir.Value:
        return cgutils.pack_array(self.builder, self.padded(parts, 2)) if kind == COMPLEX else parts[0]

    def padded(self, parts: list[ir.Value], count: int) -> list[ir.Value]:
        return parts + [self.constant(0.0)] * (count - len(parts))

    def constant(self, number: float) -> ir.Value:
        return ir.Constant(self.lanes.vector, [float(number)] * self.lanes.width)

    def call(self, name: str, *arguments: ir.Value) -> ir.Value:
        vector = self.lanes.vector
        name = f"llvm.{name}.v{self.lanes.width}f{self.lanes.bits}"
        signature = ir.FunctionType(vector, [vector] * len(arguments))
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, signature, name), arguments
        )

    def _splat(self, value: ir.Value, given: types.Type) -> ir.Value:
        scalar = self.context.cast(self.builder, value, given, getattr(types, f"float{self.lanes.bits}"))
        first = self.builder.insert_element(self.lanes.vector(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), self.lanes.width)(None)
        )


@lower_cast(types.Number, LaneType)
def _broadcast(
    context: Any, builder: ir.IRBuilder, given: types.Type, lanes: LaneType, value: ir.Value
) -> Any:
    emit = Emitter(context, builder, lanes)
    return emit.whole(emit.parts(value, given), lanes.kind)


def _define(
    functions: tuple[Any, ...], arity: int, kind: int | None, write: Callable[..., list[ir.Value]]
) -> None:
    """Make `functions` emit `write` on lanes. With no `kind`, the result is complex if an argument is."""

    def result(*arguments: types.Type) -> LaneType | None:
        lanes = [argument for argument in arguments if isinstance(argument, LaneType)]
        if not lanes or not all(isinstance(argument, LaneType | types.Number) for argument in arguments):
            return None
        kinds = [getattr(a, "kind", COMPLEX if isinstance(a, types.Complex) else REAL) for a in arguments]
        return lanes[0].of(max(kinds) if kind is None else kind)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        emit = Emitter(context, builder, signature.return_type)
        parts = write(emit, *map(emit.parts, values, signature.args))
        return emit.whole(parts, signature.return_type.kind)

    typer = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))[arity - 1]
    for function in functions:
        type_callable(function)(lambda context: typer)
        # One pattern for each place that the first lane argument can have, so that exactly one matches.
        for place in range(arity):
            pattern = [types.Number] * place + [LaneType] + [types.Any] * (arity - place - 1)
            lower_builtin(function, *pattern)(lower)


def _primitive(kind: int | None = None) -> Callable[[Callable[..., list[ir.Value]]], Callable[..., Lanes]]:
    """Turn an emitter of instructions into a function that kernels call without its first argument."""

    def define(write: Callable[..., list[ir.Value]]) -> Callable[..., Lanes]:
        _define((write,), write.__code__.co_argcount - 1, kind, write)
        return write

    return define


Parts = list[ir.Value]


def _multiply_add(emit: Emitter, a: Parts, b: Parts, total: Parts) -> Parts:
    sums = dict(enumerate(total))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, part = emit.builder.fneg(x) if i + j == 2 else x, (i + j) % 2
            sums[part] = (
                emit.call("fmuladd", factor, y, sums[part]) if part in sums else emit.builder.fmul(factor, y)
            )
    return list(sums.values())


def _partwise(instruction: str, emit: Emitter, a: Parts, b: Parts) -> Parts:
    count = max(len(a), len(b))
    return list(map(getattr(emit.builder, instruction), emit.padded(a, count), emit.padded(b, count)))


def _compare(relation: str, emit: Emitter, a: Parts, b: Parts) -> Parts:
    return [emit.builder.fcmp_ordered(relation, a[0], b[0])]


_define((operator.add, operator.iadd), 2, None, partial(_partwise, "fadd"))
_define((operator.sub, operator.isub), 2, None, partial(_partwise, "fsub"))
_define((operator.mul, operator.imul), 2, None, lambda emit, a, b: _multiply_add(emit, a, b, []))
_define((operator.truediv,), 2, REAL, partial(_partwise, "fdiv"))
_define((operator.neg,), 1, None, lambda emit, a: list(map(emit.builder.fneg, a)))
_define((operator.and_,), 2, MASK, partial(_partwise, "and_"))
_define((operator.invert,), 1, MASK, lambda emit, a: [emit.builder.not_(a[0])])
_define((abs,), 1, REAL, lambda emit, a: [emit.call("fabs", a[0])])
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define((getattr(operator, _name),), 2, MASK, partial(_compare, _relation))


@_primitive()
def fma(emit: Emitter, a: Parts, b: Parts, total: Parts) -> Parts:
    """total + a·b."""
    return _multiply_add(emit, a, b, total)


@_primitive(REAL)
def overlap(emit: Emitter, a: Parts, b: Parts) -> Parts:
    """Re(a*·b)."""
    return _multiply_add(emit, a[1:], b[1:], _multiply_add(emit, a[:1], b[:1], []))


@_primitive()
def where(emit: Emitter, mask: Parts, a: Parts, b: Parts) -> Parts:
    count = max(len(a), len(b))
    return list(map(partial(emit.builder.select, mask[0]), emit.padded(a, count), emit.padded(b, count)))


@_primitive()
def conj(emit: Emitter, a: Parts) -> Parts:
    return a[:1] + list(map(emit.builder.fneg, a[1:]))


@_primitive(REAL)
def real(emit: Emitter, a: Parts) -> Parts:
    return a[:1]


@_primitive(REAL)
def imag(emit: Emitter, a: Parts) -> Parts:
    return a[1:]


@_primitive(COMPLEX)
def join(emit: Emitter, a: Parts, b: Parts) -> Parts:
    """a + j·b."""
    return a + b


@_primitive(REAL)
def sqrt(emit: Emitter, a: Parts) -> Parts:
    return [emit.call("sqrt", a[0])]


@_primitive(REAL)
def eps(emit: Emitter, like: Parts) -> Parts:
    """The machine precision of `like`."""
    return [emit.constant(emit.lanes.limits.eps)]


@_primitive(REAL)
def floor(emit: Emitter, like: Parts) -> Parts:
    """The energy that counts as zero in the precision of `like`."""
    return [emit.constant(emit.lanes.limits.tiny**FLOOR_EXPONENT)]


@_primitive(REAL)
def converged(emit: Emitter, like: Parts) -> Parts:
    """The share of ‖t‖² below which CG's residual is rounding, in the precision of `like`."""
    return [emit.constant(emit.lanes.limits.eps**CONVERGED_EXPONENT)]


@intrinsic
def some(context: Any, mask: LaneType) -> Any:
    """Whether any lane is set, to skip work that is rarely needed."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), lower
