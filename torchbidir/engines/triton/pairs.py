"""The pairs of instants at one symbol."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import Complex, across, down, only, pick, plus, plus_scaled, scaled
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes
from torchbidir.engines.triton.symbols import symbol_at


class Pairs(NamedTuple):
    """As in `receivers.pairs`. Padding is never present."""

    present: tl.tensor  # [P]
    near: Complex
    far: Complex
    near_symbol: tl.tensor
    far_symbol: tl.tensor
    turns: tl.tensor
    errors: Complex
    shares: tl.tensor  # [P, H]
    targets: Complex  # [P, H]


@triton.jit
def form_pairs(plan: Layout, axes: Axes, outputs: Complex, history: tl.tensor) -> Pairs:
    """`history` includes this symbol."""
    dtype: tl.constexpr = outputs.re.dtype
    near = pick(axes.is_near, across(outputs), 1)
    near_symbol = tl.where(axes.is_pair, symbol_at(history, axes.near, dtype), 0.0)
    if plan.instants == 1:
        far_symbol = axes.is_pair.to(dtype)
        far = Complex(far_symbol, far_symbol * 0)
    else:
        far_symbol = symbol_at(history, axes.far, dtype)
        far = pick(axes.is_far, across(outputs), 1)
    turns = near_symbol * far_symbol
    present = turns != 0
    errors = only(present, plus_scaled(scaled(near_symbol, far), -far_symbol, near))

    shares = axes.is_near.to(dtype)
    targets = only(axes.is_near, down(scaled(turns, far)))
    if plan.symmetric:
        shares = (shares + axes.is_far.to(dtype)) * 0.5
        targets = scaled(0.5, plus(targets, only(axes.is_far, down(scaled(turns, near)))))
    return Pairs(present, near, far, near_symbol, far_symbol, turns, errors, shares, targets)


@triton.jit
def form_pairs_adjoint(
    plan: Layout,
    axes: Axes,
    pairs: Pairs,
    near_grad: Complex,
    far_grad: Complex,
    errors_grad: Complex,
    targets_grad: Complex,
) -> Complex:
    """The gradient of the outputs."""
    errors_grad = only(pairs.present, errors_grad)
    near_grad = plus_scaled(near_grad, -pairs.far_symbol, errors_grad)
    far_grad = plus_scaled(far_grad, pairs.near_symbol, errors_grad)
    turns = pairs.turns
    if plan.symmetric:
        turns *= 0.5
        near_grad = plus_scaled(near_grad, turns, pick(axes.is_far, targets_grad, 1))
    far_grad = plus_scaled(far_grad, turns, pick(axes.is_near, targets_grad, 1))
    return plus(pick(axes.is_near, down(near_grad), 0), pick(axes.is_far, down(far_grad), 0))
