"""The state in registers, and its packed form in memory. Its gradient has the same fields."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import Complex, load_complex, store_complex
from torchbidir.engines.triton.detection import Detector
from torchbidir.engines.triton.hermitian import load_triangle, store_triangle
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.least_squares import Sums
from torchbidir.engines.triton.packet import Axes, load_vector, store_vector
from torchbidir.engines.triton.symbols import load_symbols, symbol_at
from torchbidir.engines.triton.weighting import Weighting, ages


class State(NamedTuple):
    filter: Complex
    power: tl.tensor
    detector: Detector
    weighting: Weighting
    rule: Any  # the anchor for NLMS, and `Sums` for CG


@triton.jit
def load_state(plan: Layout, axes: Axes, packed: tl.tensor, time: tl.tensor, gradient: tl.constexpr) -> State:
    """The state before symbol `time`, or with `gradient` its gradient."""
    zero = tl.full((), 0, packed.dtype.element_ty)
    residual = tl.load(packed + plan.state.residual)
    if gradient:
        # Symbols, their count and CG's power carry no gradient.
        detector = Detector(zero, residual, zero)
    else:
        symbols = load_symbols(plan, axes, packed + plan.state.symbols)
        detector = Detector(symbols, residual, tl.load(packed + plan.state.residual_count))
    power = zero if gradient and plan.least_squares else tl.load(packed + plan.state.power)

    weighting = Weighting(zero, zero)
    if plan.mixing:
        weighting = Weighting(tl.load(packed + plan.state.weights + axes.pair, axes.is_pair, 0.0), zero)
    if plan.switching:
        ring, in_ring = _locate_ring(plan, axes, packed, time)
        thresholds = tl.load(packed + plan.state.thresholds + axes.pair, axes.is_pair, 0.0)
        weighting = Weighting(thresholds, tl.load(ring, in_ring, 0.0))

    if plan.least_squares:
        cross, in_cross = _locate_cross(plan, axes, packed)
        rule = Sums(
            tl.load(packed + plan.state.decays + axes.instant, axes.instant < plan.lag, 0.0),
            load_complex(cross, in_cross),
            load_triangle(axes, packed + plan.state.correlation, gradient),
        )
    else:
        rule = load_vector(axes, packed + plan.state.anchor)
    return State(load_vector(axes, packed + plan.state.filter), power, detector, weighting, rule)


@triton.jit
def store_state(
    plan: Layout, axes: Axes, packed: tl.tensor, time: tl.tensor, state: State, gradient: tl.constexpr
) -> None:
    """The inverse of `load_state`."""
    symbols = 0.0 if gradient else symbol_at(state.detector.symbols, axes.instant, state.power.dtype)
    store_vector(axes, packed + plan.state.filter, state.filter)
    tl.store(packed + plan.state.symbols + axes.instant, symbols, axes.instant < plan.reach)
    tl.store(packed + plan.state.residual, state.detector.residual)
    tl.store(packed + plan.state.residual_count, state.detector.residual_count)
    tl.store(packed + plan.state.power, state.power)

    if plan.mixing:
        tl.store(packed + plan.state.weights + axes.pair, state.weighting.levels, axes.is_pair)
    if plan.switching:
        ring, in_ring = _locate_ring(plan, axes, packed, time)
        tl.store(packed + plan.state.thresholds + axes.pair, state.weighting.levels, axes.is_pair)
        tl.store(ring, state.weighting.differences, in_ring)

    if plan.least_squares:
        cross, in_cross = _locate_cross(plan, axes, packed)
        tl.store(packed + plan.state.decays + axes.instant, state.rule.decays, axes.instant < plan.lag)
        store_complex(cross, state.rule.cross, in_cross)
        store_triangle(axes, packed + plan.state.correlation, state.rule.correlation, gradient)
    else:
        store_vector(axes, packed + plan.state.anchor, state.rule)


@triton.jit
def _locate_ring(plan: Layout, axes: Axes, packed: tl.tensor, time: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    age = ages(plan, time)
    columns = age * plan.pairs + axes.pair[None, :]
    return packed + plan.state.differences + columns, (age >= 0) & axes.is_pair[None, :]


@triton.jit
def _locate_cross(plan: Layout, axes: Axes, packed: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    columns = 2 * (axes.pair[:, None] * plan.chips + axes.chip[None, :])
    return packed + plan.state.cross + columns, axes.is_pair[:, None] & axes.is_chip[None, :]
