"""How the elements of a loop nest are spread over a packet's lanes and their registers.

Each axis is padded to a power of two, and the elements are dealt out to the lanes in turn, first axis
fastest. So with 32 lanes, lane i holds element i of a vector and row i of a matrix. Padding repeats the last
element along its axis, and lanes that are left over repeat the first ones.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from torchbidir.engines.lowering.indices import Shape, Strided

WARP = 32


class Tile(NamedTuple):
    """Each array is [registers, lanes].

    Attributes:
        elements: The element that is held there, counted in the usual order, last axis fastest.
        owned: Whether that is the element itself, and no repeat.
        counted: Whether it is no padding along the last axis.
        registers: The register that holds a row of `elements`, by the row's bytes.
    """

    elements: np.ndarray
    owned: np.ndarray
    counted: np.ndarray
    registers: dict[bytes, int]


def padded(shape: Shape) -> Shape:
    return tuple(1 << (n - 1).bit_length() for n in shape)


@lru_cache(maxsize=256)
def tile(shape: Shape, lanes: int) -> Tile:
    shape = shape or (1,)
    size = prod(padded(shape))
    slots = np.arange(max(size, lanes)).reshape(-1, lanes)
    places = np.unravel_index(slots % size, padded(shape), order="F")
    inside = [place < n for place, n in zip(places, shape, strict=True)]
    owned = np.all(inside, 0) & (slots < size)
    used = owned.any(1)
    elements = np.ravel_multi_index(places, shape, mode="clip")[used]
    return Tile(elements, owned[used], inside[-1][used], {row.tobytes(): k for k, row in enumerate(elements)})


def by_lanes(shape: Shape, offset: int = 0, gap: int = 0) -> Strided:
    """Memory in which neighbouring lanes are neighbours, with a `gap` after each run of the first axis."""
    extents = [n + gap * (axis == 0) for axis, n in enumerate(shape)]
    return Strided(shape, offset, tuple(prod(extents[:axis]) for axis in range(len(shape))))
