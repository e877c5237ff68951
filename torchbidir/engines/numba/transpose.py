"""Between tensors, where a packet's numbers are neighbours, and lanes, where the packets are.

A tensor is (address, packets, numbers per packet). Lanes beyond its last packet repeat that packet, so a
partial group needs no masks and a tensor with one row serves every packet.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchbidir.engines.numba.jit import routine
from torchbidir.engines.numba.lanes import LaneType
from torchbidir.engines.numba.records import Array, ArrayType

Rows = tuple[int, int, int]

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


def _addresses(
    builder: ir.IRBuilder, lanes: LaneType, tensor: Any, first: Any, column: Any
) -> list[ir.Value]:
    address, packets, columns = cgutils.unpack_tuple(builder, tensor, 3)
    base, last = builder.inttoptr(address, lanes.vector.element.as_pointer()), builder.sub(packets, _INDEX(1))
    wanted = [builder.add(first, _INDEX(lane)) for lane in range(lanes.width)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in wanted]
    return [builder.gep(base, [builder.add(builder.mul(row, columns), column)]) for row in rows]


def _transposed(builder: ir.IRBuilder, vectors: list[ir.Value]) -> list[ir.Value]:
    """A square block, by swapping one bit of the row number with the same bit of the column at a time."""
    width, bit = len(vectors), len(vectors) // 2
    mask = ir.VectorType(_LANE, width)
    while bit:
        low = mask([width + lane - bit if lane & bit else lane for lane in range(width)])
        high = mask([width + lane if lane & bit else lane + bit for lane in range(width)])
        vectors = [
            builder.shuffle_vector(vectors[row & ~bit], vectors[row | bit], high if row & bit else low)
            for row in range(width)
        ]
        bit //= 2
    return vectors


def _mover(inward: bool, square: bool) -> Any:
    """An intrinsic that moves one column, or a square block of them, into lanes or out of them."""

    @intrinsic
    def move(context: Any, array: ArrayType, tensor: Any, first: Any, column: Any) -> Any:
        lanes = array.element

        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> None:
            outside = _addresses(builder, lanes, *values[1:])
            if square:
                outside = [builder.bitcast(place, lanes.vector.as_pointer()) for place in outside]
            start = values[0] if square else builder.bitcast(values[0], lanes.vector.element.as_pointer())
            inside = [builder.gep(start, [_INDEX(lane)]) for lane in range(lanes.width)]
            sources, targets = (outside, inside) if inward else (inside, outside)
            loaded = [builder.load(source, align=lanes.bits // 8) for source in sources]
            for value, target in zip(
                _transposed(builder, loaded) if square else loaded, targets, strict=True
            ):
                builder.store(value, target, align=lanes.bits // 8)

        return types.none(array, tensor, types.int64, types.int64), lower

    return move


_read_column, _read_block = _mover(True, False), _mover(True, True)
_write_column, _write_block = _mover(False, False), _mover(False, True)


@intrinsic
def width(context: Any, array: ArrayType) -> Any:
    """The number of lanes."""
    return types.int64(array), lambda *_: _INDEX(array.element.width)


@intrinsic
def prefetch(context: Any, array: ArrayType, tensor: Any, first: Any, column: Any) -> Any:
    """Start fetching the cache line at `column` of each packet. Past the tensor's end it does nothing."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> None:
        hint = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        fetch = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")
        for place in _addresses(builder, array.element, *values[1:]):
            builder.call(fetch, [builder.bitcast(place, cgutils.voidptr_t), _LANE(0), _LANE(2), _LANE(1)])

    return types.none(array, tensor, types.int64, types.int64), lower


@routine
def gather(array: Array, tensor: Rows, first: int, start: int, count: int) -> None:
    """Fill `array` from `count` columns at `start`, for the packets from `first` on."""
    blocks = count - count % width(array)
    for i in range(0, blocks, width(array)):
        _read_block(array + i, tensor, first, start + i)
    for i in range(blocks, count):
        _read_column(array + i, tensor, first, start + i)


@routine
def scatter(array: Array, tensor: Rows, first: int, start: int, count: int) -> None:
    """The reverse of `gather`."""
    blocks = count - count % width(array)
    for i in range(0, blocks, width(array)):
        _write_block(array + i, tensor, first, start + i)
    for i in range(blocks, count):
        _write_column(array + i, tensor, first, start + i)
