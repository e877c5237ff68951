"""Moving numbers between PyTorch's tensors, a packet after another, and lane vectors.

A tensor is three integers: its address, the numbers between packets, and the numbers that each packet has.
Lanes beyond the batch repeat its last packet, so they need no mask, and write what that packet writes.
"""

from torchbidir.engines.cpu.ir import Function, Integer, Module

_NUMBERS = ("first", "batch", "start", "count", "plane")
PARAMETERS = ("ptr noalias %lanes", "ptr %tensor", *[f"i64 %{name}" for name in _NUMBERS])


def define(m: Module) -> None:
    """`gather`, `scatter` and `prefetch`: `count` numbers from `start` on, of packets from `first` on.

    Unless `plane` is 0, each run of that many complex numbers lies in the lanes as two planes.
    """
    for name in ("gather", "scatter"):
        with m.function(name, *PARAMETERS) as f:
            count, rows = _rows(f)
            if name == "gather":
                with f.when("slt", count, "%count"), f.loop("%count", f.integer("smax", count, 0)) as loop:
                    f.store(m.number(0), f.at("%lanes", loop.index))
            with f.when("sgt", count, 0):
                _move(f, rows, count, inward=name == "gather")
    with m.function("prefetch", *PARAMETERS) as f:
        count, rows = _rows(f)
        with f.when("sgt", count, 0), f.loop(count, step=512 // m.bits) as loop:
            for row in rows:
                f.intrinsic(
                    "prefetch.p0", "void", f"ptr {f.at(row, loop.index, m.scalar)}", "i32 0", "i32 2", "i32 1"
                )


def _rows(f: Function) -> tuple[Integer, list[str]]:
    m = f.module
    stride, extent = (f.let(f"load i64, ptr {f.at('%tensor', k, 'i64')}") for k in (1, 2))
    origin = f.let(f"getelementptr {m.scalar}, ptr {f.let('load ptr, ptr %tensor')}, i64 %start")
    last = f.integer("add", "%batch", -1)
    packets = [f.integer("smin", f.integer("add", "%first", lane), last) for lane in range(m.lanes)]
    rows = [f.at(origin, f.integer("mul", packet, stride), m.scalar) for packet in packets]
    return f.integer("smin", f.integer("sub", extent, "%start"), "%count"), rows


def _move(f: Function, rows: list[str], count: Integer, inward: bool) -> None:
    m = f.module
    if m.lanes == 1:
        return _move_stream(f, rows[0], count, inward)
    with f.when("slt", count, m.lanes), f.loop(count) as loop:
        vector = f.at("%lanes", loop.index)
        for lane, row in enumerate(rows):
            ends = f.at(row, loop.index, m.scalar), f.at(vector, lane, m.scalar)
            source, destination = ends if inward else ends[::-1]
            f.do(f"store {m.scalar} {f.let(f'load {m.scalar}, ptr {source}')}, ptr {destination}")
    with f.when("sge", count, m.lanes), f.loop(count, step=m.lanes) as loop:
        # The last square overlaps the one before it.
        at = f.integer("smin", loop.index, f.integer("add", count, -m.lanes))
        outer = [f.at(row, at, m.scalar) for row in rows]
        inner = [f.at(f.at("%lanes", at), lane) for lane in range(m.lanes)]
        sources, destinations = (outer, inner) if inward else (inner, outer)
        square = _transposed(f, [f.load(source, m.bits // 8) for source in sources])
        for vector, destination in zip(square, destinations, strict=True):
            f.store(vector, destination, m.bits // 8)


def _move_stream(f: Function, row: str, count: Integer, inward: bool) -> None:
    with f.when("eq", "%plane", 0):
        f.copy(*(("%lanes", row) if inward else (row, "%lanes")), count)
    with (
        f.when("sgt", "%plane", 0),
        f.loop(count, step=f.integer("mul", "%plane", 2)) as run,
        f.loop("%plane", apart=True) as loop,
    ):
        pair = f.at(f.at(row, run.index), f.integer("mul", loop.index, 2))
        real = f.at(f.at("%lanes", run.index), loop.index)
        for ends in ((pair, real), (f.at(pair, 1), f.at(real, "%plane"))):
            source, destination = ends if inward else ends[::-1]
            f.store(f.load(source), destination)


def _transposed(f: Function, vectors: list[str]) -> list[str]:
    """Swap the off-diagonal blocks, of half the square's size, then of a quarter, and so on."""
    m, size = f.module, len(vectors)
    half = size // 2
    while half:
        swapped = []
        for row in range(size):
            picks = [
                (size if lane & half else 0) + (lane | half if row & half else lane & ~half)
                for lane in range(size)
            ]
            order = f"<{size} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
            swapped.append(
                f.let(
                    f"shufflevector {m.real} {vectors[row & ~half]}, {m.real} {vectors[row | half]}, {order}"
                )
            )
        vectors, half = swapped, half // 2
    return vectors
