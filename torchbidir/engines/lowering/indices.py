"""Where each element of a loop nest is found, as a position in something flat."""

from dataclasses import dataclass
from math import prod

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Strided:
    """Element (i, j, …) is at offset + i·strides[0] + j·strides[1] + …"""

    shape: Shape
    offset: int
    strides: Shape

    def positions(self) -> np.ndarray:
        total = np.full(self.shape, self.offset)
        for grid, stride in zip(np.indices(self.shape, sparse=True), self.strides, strict=True):
            total += grid * stride
        return total


@dataclass(frozen=True)
class Listed:
    """Each element's position is listed, as for a rotation or a triangle."""

    shape: Shape
    table: bytes

    def positions(self) -> np.ndarray:
        return np.frombuffer(self.table, np.int32).reshape(self.shape).astype(np.int64)


Index = Strided | Listed


def contiguous(shape: Shape, offset: int = 0) -> Strided:
    return Strided(shape, offset, tuple(prod(shape[axis + 1 :]) for axis in range(len(shape))))


def fitted(positions: np.ndarray) -> Index:
    """The simplest index that gives `positions`. One position throughout needs no loop: its shape is ()."""
    offset = int(positions.flat[0])
    strides = tuple(int(positions.flat[step]) - offset for step in contiguous(positions.shape).strides)
    guess = Strided(positions.shape, offset, strides)
    if not np.array_equal(guess.positions(), positions):
        return Listed(positions.shape, positions.astype(np.int32).tobytes())
    return guess if any(strides) else Strided((), offset, ())


def composed(outer: Index, inner: Index) -> Index:
    """The positions of those elements of `outer` that `inner` picks."""
    if isinstance(outer, Strided) and isinstance(inner, Strided) and len(outer.shape) == 1:
        (stride,) = outer.strides
        strides = tuple(stride * step for step in inner.strides)
        return Strided(inner.shape, outer.offset + stride * inner.offset, strides)
    return fitted(np.asarray(outer.positions().ravel()[inner.positions()]))
