"""From filter outputs to a decision and a soft value."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines import constants
from torchbidir.engines.triton.arithmetic import (
    Complex,
    divide,
    dot,
    only,
    pick,
    plus,
    plus_scaled,
    scaled,
    sign,
    total,
)
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment, accumulate
from torchbidir.engines.triton.symbols import push, symbol_at

RESIDUAL_FORGETTING = tl.constexpr(constants.RESIDUAL_FORGETTING)
SOFT_LIMIT = tl.constexpr(constants.SOFT_LIMIT)


class Detector(NamedTuple):
    """The detector's part of the state."""

    symbols: tl.tensor
    residual: tl.tensor
    residual_count: tl.tensor


class Detection(NamedTuple):
    state: Detector
    soft: tl.tensor
    symbol: tl.tensor
    output: Complex  # y₀
    reference: Complex
    taps: tl.tensor  # [H], how much of each output is in the reference
    turns: tl.tensor  # [H], s₁·s_k where the predictor is at work, else 0
    miss: Complex
    turn: tl.tensor
    valid: tl.tensor
    certain: tl.tensor


@triton.jit
def detect(
    plan: Layout, axes: Axes, now: Moment, state: Detector, outputs: Complex, heard: tl.tensor
) -> Detection:
    dtype: tl.constexpr = outputs.re.dtype
    output = pick(axes.instant == 0, outputs, 0)
    taps, turns = _taps(plan, axes, now, state.symbols, dtype)
    if plan.instants == 1:
        previous = tl.full((), 1, dtype)
        reference = Complex(previous, tl.full((), 0, dtype))
    else:
        previous = symbol_at(state.symbols, 0, dtype)
        reference = total(scaled(taps, outputs), 0)
    valid = heard & (previous != 0)

    metric = valid.to(dtype) * dot(reference, output)
    turn = tl.where(metric < 0, -1, 1).to(dtype)
    miss = plus_scaled(output, -turn, reference)
    residual = tl.where(valid, state.residual * RESIDUAL_FORGETTING + dot(miss, miss), state.residual)
    count = tl.where(valid, state.residual_count * RESIDUAL_FORGETTING + 1, state.residual_count)
    evidence = 4 * count * metric
    certain = tl.abs(evidence) >= residual * SOFT_LIMIT
    soft = tl.where(certain, sign(evidence) * SOFT_LIMIT, divide(~certain, evidence, residual))

    decided = turn * tl.where(previous != 0, previous, 1.0)
    symbol = tl.where(heard, tl.where(now.trained, now.pilot, decided), 0.0)
    after = Detector(push(symbol, state.symbols), residual, count)
    return Detection(after, soft, symbol, output, reference, taps, turns, miss, turn, valid, certain)


@triton.jit
def _taps(
    plan: Layout, axes: Axes, now: Moment, history: tl.tensor, dtype: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The reference is y₁ until `order` symbols in a row are known, and then Σ p_k·s₁·s_k·y_k."""
    taps = (axes.instant == 1).to(dtype)
    turns = taps * 0
    if plan.order > 0:
        used = (axes.instant >= 1) & (axes.instant <= plan.order)
        symbols = symbol_at(history, tl.maximum(axes.instant - 1, 0), dtype)
        ready = tl.sum((used & (symbols == 0)).to(tl.int32), 0) == 0
        turns = tl.where(used, tl.where(ready, symbol_at(history, 0, dtype), 0.0) * symbols, 0.0)
        given = tl.load(now.settings + plan.column.detector_taps + axes.instant - 1, used, 0.0)
        taps = tl.where(ready, given * turns, taps)
    return taps, turns


@triton.jit
def detect_adjoint(
    plan: Layout,
    axes: Axes,
    found: Detection,
    outputs: Complex,
    state_grad: Detector,
    soft_grad: tl.tensor,
    output_grad: Complex,
    settings_grad: tl.tensor,
) -> tuple[Detector, Complex]:
    """The gradients of the state before, and of the outputs."""
    evidence_grad = divide(~found.certain, soft_grad, found.state.residual)
    residual_grad = state_grad.residual - evidence_grad * found.soft
    metric_grad = tl.where(found.valid, 4 * found.state.residual_count * evidence_grad, 0.0)
    miss_grad = only(found.valid, scaled(2 * residual_grad, found.miss))
    output_grad = plus_scaled(plus(output_grad, miss_grad), metric_grad, found.reference)
    reference_grad = plus_scaled(scaled(metric_grad, found.output), -found.turn, miss_grad)
    if plan.order > 0:
        pointers = settings_grad + plan.column.detector_taps + axes.instant - 1
        accumulate(pointers, found.turns * dot(reference_grad, outputs), found.turns != 0)

    residual_grad = tl.where(found.valid, residual_grad * RESIDUAL_FORGETTING, residual_grad)
    outputs_grad = plus_scaled(only(axes.instant == 0, output_grad), found.taps, reference_grad)
    return Detector(state_grad.symbols, residual_grad, state_grad.residual_count), outputs_grad
