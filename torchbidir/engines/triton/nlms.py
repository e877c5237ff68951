"""The normalised least-mean-squares update."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines import constants
from torchbidir.engines.triton.arithmetic import (
    Complex,
    across,
    combine,
    conj_times,
    dot,
    down,
    minus,
    only,
    overlap,
    pick,
    pick_real,
    plus,
    plus_scaled,
    project,
    ratio,
    scaled,
    select,
    times,
    total,
    unit_scale,
)
from torchbidir.engines.triton.head import Head, HeadGrad
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment, accumulate, pick_row

ANCHOR_FORGETTING = tl.constexpr(constants.ANCHOR_FORGETTING)
RUNAWAY = tl.constexpr(constants.RUNAWAY)
RESIDUAL_FORGETTING = tl.constexpr(constants.RESIDUAL_FORGETTING)
SEEDING = tl.constexpr(constants.SEEDING)
SURGE = tl.constexpr(constants.SURGE)


class Work(NamedTuple):
    """What the adjoint needs from the update."""

    forgetting: tl.tensor
    surging: tl.tensor
    inverse_level: tl.tensor
    shortfall: Complex  # [P, H]
    coefficients: Complex  # [H]
    direction: Complex  # g/M
    held: Complex  # without its part along the anchor
    free: Complex  # the filter before it is rescaled or restarted


@triton.jit
def update(
    plan: Layout, axes: Axes, now: Moment, head: Head, w: Complex, power: tl.tensor, anchor: Complex
) -> tuple[Complex, tl.tensor, Complex, Work]:
    """The new filter, power and anchor."""
    forgetting = tl.where(head.heard, tl.load(now.settings + plan.column.power_forgetting), 1.0)
    power = forgetting * power + (1 - forgetting) * head.energy
    surging = power < head.energy / SURGE
    inverse_level = ratio(1.0, tl.where(surging, head.energy / SURGE, power))
    shortfall = plus_scaled(head.pairs.targets, -head.pairs.shares, across(head.outputs))
    coefficients = total(scaled(head.weights[:, None], shortfall), 0)
    direction = scaled(inverse_level, combine(coefficients, now.rows))

    step_size, hold, seeding = _pace(plan, now, head, inverse_level)
    start, held = w, direction
    if plan.tracked:
        sighting = combine(_swap(axes, head, head.outputs), now.rows)
        anchor = plus_scaled(_fade(axes, head, anchor), inverse_level, sighting)
        start = plus_scaled(w, seeding, pick_row(axes, now, 0))
    if plan.anchored:
        held = plus_scaled(direction, -hold, times(_along(anchor, direction), anchor))
    free = plus_scaled(start, step_size, held)
    w = scaled(unit_scale(free), free) if plan.unit_norm else select(_runs_away(free, anchor), anchor, free)
    return (
        w,
        power,
        anchor,
        Work(forgetting, surging, inverse_level, shortfall, coefficients, direction, held, free),
    )


@triton.jit
def update_adjoint(
    plan: Layout,
    axes: Axes,
    now: Moment,
    head: Head,
    work: Work,
    old_power: tl.tensor,
    anchor: Complex,
    w_grad: Complex,
    power_grad: tl.tensor,
    anchor_grad: Complex,
    settings_grad: tl.tensor,
) -> tuple[Complex, tl.tensor, Complex, HeadGrad]:
    """The gradients of the filter, power and anchor before, and of the head. `anchor` is the new one."""
    step_size, hold, seeding = _pace(plan, now, head, work.inverse_level)
    w_grad, anchor_grad = _limit_adjoint(plan, work.free, anchor, w_grad, anchor_grad)
    accumulate(settings_grad + plan.column.step_size, overlap(w_grad, work.held))
    direction_grad = scaled(step_size, w_grad)
    if plan.anchored:
        removed_grad, through_projection = _projection_adjoint(anchor, work.direction, direction_grad)
        direction_grad = plus_scaled(direction_grad, -hold, removed_grad)
        anchor_grad = plus_scaled(anchor_grad, -hold, through_projection)

    descent_grad = scaled(work.inverse_level, direction_grad)
    level_grad = -overlap(descent_grad, work.direction)
    rows_grad = times(down(work.coefficients), across(descent_grad))
    coefficients_grad = across(project(descent_grad, now.rows))
    targets_grad = scaled(head.weights[:, None], coefficients_grad)
    weights_grad = tl.sum(dot(coefficients_grad, work.shortfall), 1)
    outputs_grad = total(scaled(-head.pairs.shares, targets_grad), 0)
    if plan.tracked:
        swapped, sighting_grad = _swap(axes, head, head.outputs), scaled(work.inverse_level, anchor_grad)
        swapped_grad = project(sighting_grad, now.rows)
        level_grad -= work.inverse_level * overlap(swapped_grad, swapped)
        rows_grad = plus(rows_grad, times(down(swapped), across(sighting_grad)))
        outputs_grad = plus(outputs_grad, _swap(axes, head, swapped_grad))
        anchor_grad = _fade(axes, head, anchor_grad)
        level_grad -= 0.5 * work.inverse_level * (seeding * overlap(w_grad, pick_row(axes, now, 0)))
        rows_grad = plus_scaled(rows_grad, tl.where(axes.instant == 0, seeding, 0.0)[:, None], across(w_grad))

    power_grad += tl.where(work.surging, 0.0, level_grad)
    energy_grad = tl.where(work.surging, level_grad / SURGE, 0.0) + (1 - work.forgetting) * power_grad
    accumulate(
        settings_grad + plan.column.power_forgetting, power_grad * (old_power - head.energy), head.heard
    )
    rows_grad = plus_scaled(rows_grad, tl.where(axes.instant == 0, 2 * energy_grad, 0.0)[:, None], now.rows)
    head_grad = HeadGrad(rows_grad, outputs_grad, targets_grad, weights_grad)
    return w_grad, work.forgetting * power_grad, anchor_grad, head_grad


@triton.jit
def _pace(plan: Layout, now: Moment, head: Head, inverse_level: tl.tensor) -> tuple[tl.tensor, ...]:
    """The step, how firmly the anchor holds, and how much of r₀ seeds the filter of a young stream."""
    step_size = tl.load(now.settings + plan.column.step_size)
    youth = tl.full((), 0, step_size.dtype)
    if plan.tracked:
        youth = 1 - head.detection.state.residual_count * (1 - RESIDUAL_FORGETTING)
        step_size += youth / (1 if plan.mixing else plan.pairs)
    seeding = youth * youth * youth * youth * SEEDING * head.detection.symbol * tl.sqrt(inverse_level)
    return step_size, 1 - youth, seeding


@triton.jit
def _limit_adjoint(
    plan: Layout, free: Complex, anchor: Complex, w_grad: Complex, anchor_grad: Complex
) -> tuple[Complex, Complex]:
    """Back through the rescaling of the filter, or its restart from the anchor."""
    if plan.unit_norm:
        scale = unit_scale(free)
        w = scaled(scale, free)
        w_grad = scaled(scale, plus_scaled(w_grad, -overlap(w, w_grad), w))
    else:
        restarted = _runs_away(free, anchor)
        anchor_grad = plus(anchor_grad, only(restarted, w_grad))
        w_grad = only(~restarted, w_grad)
    return w_grad, anchor_grad


@triton.jit
def _runs_away(w: Complex, anchor: Complex) -> tl.tensor:
    return overlap(w, w) > overlap(anchor, anchor) * RUNAWAY


@triton.jit
def _along(anchor: Complex, vector: Complex) -> Complex:
    """How many times `anchor` goes into `vector`."""
    return scaled(ratio(1.0, overlap(anchor, anchor)), total(conj_times(anchor, vector), 0))


@triton.jit
def _projection_adjoint(anchor: Complex, vector: Complex, grad: Complex) -> tuple[Complex, Complex]:
    """The gradients of `vector` and `anchor`, from that of the part of the one along the other."""
    part, part_grad = _along(anchor, vector), _along(anchor, grad)
    vector_grad, rest = times(part_grad, anchor), minus(vector, times(part, anchor))
    return vector_grad, plus(conj_times(part, minus(grad, vector_grad)), conj_times(part_grad, rest))


@triton.jit
def _swap(axes: Axes, head: Head, outputs: Complex) -> Complex:
    """s₀·s₁·(y₁, y₀, 0, …)/2, the sighting's coefficients. It is its own adjoint."""
    swapped = (axes.instant[:, None] + axes.instant[None, :]) == 1
    return scaled(pick_real(axes.pair == 0, head.pairs.turns, 0) * 0.5, pick(swapped, down(outputs), 0))


@triton.jit
def _fade(axes: Axes, head: Head, anchor: Complex) -> Complex:
    """The tracked signature is forgotten only while there is a new sighting."""
    sighted = pick_real(axes.pair == 0, head.pairs.turns, 0) != 0
    return select(sighted, scaled(ANCHOR_FORGETTING, anchor), anchor)
