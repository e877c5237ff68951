"""The last symbols, each −1, 0 or +1, as two bits of one integer, so that a step costs one shift."""

import triton
import triton.language as tl

from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes


@triton.jit
def symbol_at(history: tl.tensor, age: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The symbols of the given ages, where the newest is 0."""
    return (((history >> (2 * age)) & 3).to(tl.int32) - 1).to(dtype)


@triton.jit
def push(symbol: tl.tensor, history: tl.tensor) -> tl.tensor:
    return (history << 2) | _code(symbol)


@triton.jit
def load_symbols(plan: Layout, axes: Axes, pointer: tl.tensor) -> tl.tensor:
    symbols = tl.load(pointer + axes.instant, axes.instant < plan.reach, 0.0)
    return tl.sum(_code(symbols) << (2 * axes.instant), 0)


@triton.jit
def _code(symbol: tl.tensor) -> tl.tensor:
    return (symbol > 0).to(tl.int64) + (symbol >= 0).to(tl.int64)
