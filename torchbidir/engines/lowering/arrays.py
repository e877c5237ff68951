"""Real tensors of nodes. Short axes are unrolled, and long ones stay loops.

An array has two forms, and makes either from the other when it is asked for:

- `nodes`, for arithmetic: a node for each place along the short axes, with extent 1 along the long ones.
- `cells`, for moving data: an integer for each element, which says of which node it is which element. An
  operator that only moves data is run on those integers, so none needs code of its own.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np

from torchbidir.engines.lowering import graph
from torchbidir.engines.lowering.graph import Node
from torchbidir.engines.lowering.indices import Shape, Strided, fitted
from torchbidir.engines.program import Unsupported

_LONGEST_UNROLLED = 9
_SHORTEST_LOOP = 4
_CELLS_PER_NODE = 1 << 26

row: ContextVar[int] = ContextVar("row", default=0)
"""A length that is a loop even if it is short, since most of the work runs along it."""


def long_axes(shape: Shape) -> list[int]:
    """Any choice would be right: this one only trades the time to compile against the time to run."""
    return [axis for axis, n in enumerate(shape) if n > _LONGEST_UNROLLED or n == row.get() >= _SHORTEST_LOOP]


def long_shape(shape: Shape) -> Shape:
    return tuple(shape[axis] for axis in long_axes(shape))


def short_shape(shape: Shape) -> Shape:
    long = long_axes(shape)
    return tuple(1 if axis in long else n for axis, n in enumerate(shape))


def blocks(array: np.ndarray) -> np.ndarray:
    """`array` as [place along the short axes, *long axes]."""
    long = long_axes(array.shape)
    short = [axis for axis in range(array.ndim) if axis not in long]
    return array.transpose(short + long).reshape(prod(short_shape(array.shape)), *long_shape(array.shape))


class Array:
    def __init__(self, shape: Shape, **form: np.ndarray) -> None:
        if prod(shape) > _CELLS_PER_NODE:
            raise Unsupported(f"it makes {prod(shape):,} numbers for each packet")
        self.shape = shape
        vars(self).update(form)

    @staticmethod
    def of_cells(cells: np.ndarray) -> "Array":
        return Array(cells.shape, cells=np.asarray(cells))

    @staticmethod
    def of_nodes(shape: Shape, nodes: Any) -> "Array":
        return Array(shape, nodes=np.asarray(nodes, object).reshape(short_shape(shape)))

    @staticmethod
    def of_numbers(numbers: Any) -> "Array":
        distinct, which = np.unique(numbers, return_inverse=True)
        cells = np.array([graph.constant(x).number * _CELLS_PER_NODE for x in distinct], np.int64)
        return Array.of_cells(cells[which].reshape(np.shape(numbers)))

    @cached_property
    def nodes(self) -> np.ndarray:
        found = [_gathered(block) for block in blocks(self.cells)]
        return np.array(found, object).reshape(short_shape(self.shape))

    @cached_property
    def cells(self) -> np.ndarray:
        long, each = long_axes(self.shape), self.nodes.ravel()
        firsts = np.array([x.number * _CELLS_PER_NODE for x in each], np.int64).reshape(self.nodes.shape)
        if not long:
            return firsts
        looped = np.array([bool(x.shape) for x in each]).reshape(self.nodes.shape)
        extents = [n if axis in long else 1 for axis, n in enumerate(self.shape)]
        return firsts + looped * np.arange(prod(extents)).reshape(extents)

    def numbers(self) -> np.ndarray | None:
        """The values, if all are known before the kernel runs."""
        distinct, which = np.unique(self.cells // _CELLS_PER_NODE, return_inverse=True)
        found = [graph.nodes[number] for number in distinct]
        if any(x.op != "constant" for x in found):
            return None
        return np.array([x.detail for x in found])[which].reshape(self.shape)

    def broadcast(self, shape: Shape) -> np.ndarray:
        """The nodes of this array when it is spread over `shape`, in a form that NumPy can broadcast."""
        if long_shape(self.shape) in ((), long_shape(shape)):
            return self.nodes
        padded = (1,) * (len(shape) - len(self.shape)) + self.shape
        long = long_axes(shape)
        spread = [shape[axis] if axis in long else n for axis, n in enumerate(padded)]
        return Array.of_cells(np.broadcast_to(self.cells, spread)).nodes

    def reduced(self, op: str, axis: int) -> "Array":
        """The "sum" or "max" over `axis`, which keeps extent 1."""
        shape, long = (*self.shape[:axis], 1, *self.shape[axis + 1 :]), long_axes(self.shape)
        if axis in long:
            loops = long_shape(self.shape)
            return Array.of_nodes(
                shape, [graph.reduce(op, x, loops, long.index(axis)) for x in self.nodes.flat]
            )
        rows = np.moveaxis(self.nodes, axis, -1).reshape(prod(short_shape(shape)), self.shape[axis])
        if op == "sum":
            return Array.of_nodes(shape, [reduce(graph.add, terms, graph.constant(0)) for terms in rows])
        return Array.of_nodes(shape, [reduce(larger, terms) for terms in rows])


def elementwise(function: Callable[..., Node], *arrays: Array) -> Array:
    shape = np.broadcast_shapes(*[array.shape for array in arrays])
    operands = [array.broadcast(shape) for array in arrays]
    return Array.of_nodes(shape, np.frompyfunc(function, len(arrays), 1)(*operands))


def larger(a: Node, b: Node) -> Node:
    """The maximum, which is NaN if either is."""
    return graph.select(graph.compare("le", b, a), a, graph.select(graph.compare("eq", a, a), b, a))


def _gathered(cells: np.ndarray) -> Node:
    """The one node that has the elements `cells`."""
    if not cells.ndim:
        number, element = divmod(int(cells), _CELLS_PER_NODE)
        source = graph.nodes[number]
        return graph.take(source, Strided((), element, ())) if source.shape else source
    numbers, elements = np.divmod(cells, _CELLS_PER_NODE)
    if (numbers == numbers.flat[0]).all():
        source = graph.nodes[numbers.flat[0]]
        return graph.take(source, fitted(elements)) if source.shape else source
    distinct, which = np.unique(numbers, return_inverse=True)
    parts = [graph.nodes[number] for number in distinct]
    starts = np.cumsum([0, *[part.size for part in parts]])
    return graph.take(graph.join(parts), fitted(starts[which].reshape(cells.shape) + elements))
