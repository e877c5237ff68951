"""Arrays of lanes, and records that give names to places in the workspace.

An array is a bare pointer: `array[i]` is an element and `array + n` starts n elements later. A record is a
pointer and the table of `layout`: `row.filter` looks up its offset, `tape[i]` is the i-th record, and
`row.flat` is the same memory as real numbers. The table's integers read as `plan.chips`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from torchbidir.engines.numba.lanes import COMPLEX, REAL, Emitter, LaneType
from torchbidir.engines.numba.layout import INTEGERS, RECORDS, SLOTS

Array = Any
Record = Any
Table = Any

_INDEX = ir.IntType(64)
_NUMBERS, _ARRAYS = {"real": REAL, "complex": COMPLEX}, {"reals": REAL, "complexes": COMPLEX}


class ArrayType(types.Type):
    def __init__(self, element: LaneType) -> None:
        self.element = element
        super().__init__(f"Array({element})")


class RecordType(types.Type):
    def __init__(self, record: str, lanes: LaneType) -> None:
        self.record, self.lanes = record, lanes
        super().__init__(f"Record({record}, {lanes})")

    def field(self, name: str) -> types.Type | None:
        kind = "reals" if name == "flat" else RECORDS[self.record].get(name)
        if kind in _NUMBERS:
            return self.lanes.of(_NUMBERS[kind])
        if kind in _ARRAYS:
            return ArrayType(self.lanes.of(_ARRAYS[kind]))
        return None if kind is None else RecordType(kind, self.lanes)


class TableType(types.Type):
    def __init__(self) -> None:
        super().__init__("Table")


@register_model(ArrayType)
@register_model(RecordType)
@register_model(TableType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, given: types.Type) -> None:
        held = _INDEX.as_pointer()
        if isinstance(given, ArrayType):
            held = given.element.vector.as_pointer()
        elif isinstance(given, RecordType):
            held = ir.LiteralStructType([given.lanes.vector.as_pointer(), held])
        super().__init__(manager, given, held)


@intrinsic(prefer_literal=True)
def attach(context: Any, workspace: Any, table: Any, bits: Any, width: Any) -> Any:
    """The "work" record and the table at two addresses, for `width` lanes of `bits` bits."""
    lanes = LaneType(REAL, bits.literal_value, width.literal_value)
    result = types.Tuple([RecordType("work", lanes), TableType()])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        base = builder.inttoptr(values[0], lanes.vector.as_pointer())
        entries = builder.inttoptr(values[1], _INDEX.as_pointer())
        return context.make_tuple(builder, result, [cgutils.pack_struct(builder, [base, entries]), entries])

    return result(workspace, table, bits, width), lower


@intrinsic
def flat(context: Any, array: ArrayType) -> Any:
    """A complex array as twice as many real numbers."""
    return ArrayType(array.element.of(REAL))(array), lambda context, builder, signature, values: values[0]


@infer_getattr
class _TableAttributes(AttributeTemplate):
    key = TableType

    def generic_resolve(self, table: TableType, name: str) -> types.Type | None:
        return types.CPointer(types.int64) if name == "ends" else types.int64 if name in INTEGERS else None


@infer_getattr
class _RecordAttributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:
        return record.field(name)


@infer_global(operator.getitem)
@infer_global(operator.setitem)
class _Indexing(AbstractTemplate):
    def generic(self, arguments: tuple[types.Type, ...], keywords: Any) -> Any:
        target = arguments[0]
        if isinstance(target, RecordType):
            return target(target, types.int64)
        if isinstance(target, ArrayType):
            stored = len(arguments) == 3
            return (
                types.none(target, types.int64, arguments[2])
                if stored
                else target.element(target, types.int64)
            )
        return None


@infer_global(operator.add)
@infer_global(operator.sub)
class _Moving(AbstractTemplate):
    def generic(self, arguments: tuple[types.Type, ...], keywords: Any) -> Any:
        return arguments[0](arguments[0], types.int64) if isinstance(arguments[0], ArrayType) else None


def _entry(builder: ir.IRBuilder, table: ir.Value, key: Any) -> ir.Value:
    value = builder.load(builder.gep(table, [_INDEX(SLOTS[key])]))
    # The table never changes, so the compiler may keep an entry in a register across stores.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _moved(builder: ir.IRBuilder, pointer: ir.Value, element: LaneType, count: ir.Value) -> ir.Value:
    return builder.gep(pointer, [builder.mul(count, _INDEX(1 + (element.kind == COMPLEX)))], inbounds=True)


def _load(emit: Emitter, pointer: ir.Value) -> ir.Value:
    places = [emit.builder.gep(pointer, [_INDEX(part)]) for part in range(1 + (emit.lanes.kind == COMPLEX))]
    return emit.whole([emit.builder.load(place) for place in places], emit.lanes.kind)


def _store(emit: Emitter, pointer: ir.Value, value: ir.Value, given: types.Type) -> None:
    parts = emit.padded(emit.parts(value, given), 1 + (emit.lanes.kind == COMPLEX))
    for part, vector in enumerate(parts):
        emit.builder.store(vector, emit.builder.gep(pointer, [_INDEX(part)]))


def _place(builder: ir.IRBuilder, record: RecordType, value: ir.Value, name: str) -> ir.Value:
    base, table = cgutils.unpack_tuple(builder, value, 2)
    return base if name == "flat" else builder.gep(base, [_entry(builder, table, (record.record, name))])


@lower_getattr_generic(TableType)
def _read_integer(
    context: Any, builder: ir.IRBuilder, table: TableType, value: ir.Value, name: str
) -> ir.Value:
    return builder.gep(value, [_INDEX(SLOTS[name])]) if name == "ends" else _entry(builder, value, name)


@lower_getattr_generic(RecordType)
def _read_field(
    context: Any, builder: ir.IRBuilder, record: RecordType, value: ir.Value, name: str
) -> ir.Value:
    field, place = record.field(name), _place(builder, record, value, name)
    if isinstance(field, LaneType):
        return _load(Emitter(context, builder, field), place)
    return place if isinstance(field, ArrayType) else builder.insert_value(value, place, 0)


@lower_setattr_generic(RecordType)
def _write_field(
    context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value], name: str
) -> None:
    record, given = signature.args
    _store(
        Emitter(context, builder, record.field(name)),
        _place(builder, record, values[0], name),
        values[1],
        given,
    )


@lower_builtin(operator.getitem, RecordType, types.int64)
def _nth_record(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    base, table = cgutils.unpack_tuple(builder, values[0], 2)
    stride = _entry(builder, table, f"{signature.return_type.record}_stride")
    return builder.insert_value(values[0], builder.gep(base, [builder.mul(values[1], stride)]), 0)


@lower_builtin(operator.getitem, ArrayType, types.int64)
def _read_element(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    element = signature.return_type
    return _load(Emitter(context, builder, element), _moved(builder, values[0], element, values[1]))


@lower_builtin(operator.setitem, ArrayType, types.int64, types.Any)
def _write_element(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> Any:
    element = signature.args[0].element
    place = _moved(builder, values[0], element, values[1])
    _store(Emitter(context, builder, element), place, values[2], signature.args[2])
    return context.get_dummy_value()


@lower_builtin(operator.add, ArrayType, types.int64)
def _later(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return _moved(builder, values[0], signature.return_type.element, values[1])


@lower_builtin(operator.sub, ArrayType, types.int64)
def _earlier(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return _moved(builder, values[0], signature.return_type.element, builder.neg(values[1]))
