"""The normal equations R·w = t, and the update of the filter by their approximate solution."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import (
    Complex,
    across,
    conj_times,
    dot,
    down,
    only,
    overlap,
    pick,
    pick_real,
    plus,
    plus_scaled,
    ratio,
    scaled,
    times,
    total,
    unit_scale,
    zeros_like,
)
from torchbidir.engines.triton.cg import solve, solve_adjoint
from torchbidir.engines.triton.head import Head, HeadGrad
from torchbidir.engines.triton.hermitian import apply, matrix_overlap, outer
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment, accumulate, pick_row


class Sums(NamedTuple):
    """The least-squares part of the state."""

    decays: tl.tensor  # [H]
    cross: Complex  # [P, M], each t_n
    correlation: Complex  # [M, M], S as it was `lag` symbols ago


class Equations(NamedTuple):
    """R = Σ_{d ≤ lag} gains_d·r_d·r_dᴴ + gain·(the stored S) and t, both times `scale`, which is 1/tr S."""

    matrix: Complex
    target: Complex
    scale: tl.tensor
    gain: tl.tensor
    gains: tl.tensor  # [H]
    decays: tl.tensor  # [H], with this symbol's first
    cross: Complex  # before it is rescaled with the filter


class Work(NamedTuple):
    """What the adjoint needs from the update."""

    equations: Equations
    rescaling: tl.tensor


@triton.jit
def update(
    plan: Layout,
    axes: Axes,
    now: Moment,
    head: Head,
    w: Complex,
    power: tl.tensor,
    sums: Sums,
    tape: tl.tensor,
) -> tuple[Complex, tl.tensor, Sums, Work]:
    """The new filter, power and sums."""
    forgetting = tl.where(head.heard, tl.load(now.settings + plan.column.forgetting), 1.0)
    power = forgetting * power + head.energy
    equations = _equations(plan, axes, now, head, sums, forgetting, ratio(1.0, power))
    w = solve(plan, axes, now, equations.matrix, equations.target, w, tape)

    oldest = pick_row(axes, now, plan.lag)
    decay = pick_real(axes.instant == plan.lag, equations.decays, 0)
    correlation = plus_scaled(outer(oldest, oldest), decay, sums.correlation)
    rescaling = unit_scale(w) if plan.unit_norm else tl.full((), 1, power.dtype)
    sums = Sums(equations.decays, scaled(rescaling, equations.cross), correlation)
    return scaled(rescaling, w), power, sums, Work(equations, rescaling)


@triton.jit
def update_adjoint(
    plan: Layout,
    axes: Axes,
    now: Moment,
    head: Head,
    work: Work,
    old_w: Complex,
    w: Complex,
    sums: Sums,
    tape: tl.tensor,
    w_grad: Complex,
    sums_grad: Sums,
    settings_grad: tl.tensor,
) -> tuple[Complex, Sums, HeadGrad]:
    """The gradients of the filter and the sums before, and of the head. `sums` are the old ones."""
    equations, cross_grad = work.equations, scaled(work.rescaling, sums_grad.cross)
    if plan.unit_norm:
        radial = overlap(w_grad, w) + matrix_overlap(cross_grad, equations.cross)
        w_grad = scaled(work.rescaling, plus_scaled(w_grad, -radial, w))
    matrix_grad, target_grad, w_grad = solve_adjoint(
        plan, axes, now, equations.matrix, equations.target, old_w, tape, w_grad, settings_grad
    )
    target_grad = across(scaled(equations.scale, target_grad))
    cross_grad = plus_scaled(cross_grad, head.weights[:, None], target_grad)
    gain_grad = matrix_overlap(matrix_grad, sums.correlation)
    rows_grad, targets_grad, shares_grad, decays_grad = _instants_adjoint(
        plan, axes, now, head, equations, matrix_grad, gain_grad, cross_grad
    )
    weights_grad = tl.sum(dot(target_grad, equations.cross), 1)
    weights_grad += tl.sum(head.pairs.shares * shares_grad[None, :], 1)

    is_newest, is_oldest = axes.instant == 0, axes.instant == plan.lag
    oldest_grad = scaled(2.0, apply(sums_grad.correlation, pick_row(axes, now, plan.lag)))
    rows_grad = plus(rows_grad, only(is_oldest[:, None], across(oldest_grad)))
    decays_grad += tl.where(
        is_oldest, matrix_overlap(sums_grad.correlation, sums.correlation), sums_grad.decays
    )
    decays_grad += tl.where(is_newest, matrix_overlap(cross_grad, sums.cross), 0.0)
    accumulate(settings_grad + plan.column.forgetting, pick_real(is_newest, decays_grad, 0), head.heard)

    correlation_grad = scaled(pick_real(is_oldest, equations.decays, 0), sums_grad.correlation)
    sums_grad = Sums(
        _shift(axes, decays_grad, -1),
        scaled(pick_real(is_newest, equations.decays, 0), cross_grad),
        plus_scaled(correlation_grad, equations.gain, matrix_grad),
    )
    return w_grad, sums_grad, HeadGrad(rows_grad, zeros_like(head.outputs), targets_grad, weights_grad)


@triton.jit
def _equations(
    plan: Layout, axes: Axes, now: Moment, head: Head, sums: Sums, forgetting: tl.tensor, scale: tl.tensor
) -> Equations:
    """S[i − d] is S[i − d − 1] decayed plus r_d·r_dᴴ, so each instant hands its gain on to the next older."""
    decays = tl.where(axes.instant == 0, forgetting, _shift(axes, sums.decays, 1))
    shares = scale * tl.sum(head.weights[:, None] * head.pairs.shares, 0)
    matrix, cross = zeros_like(sums.correlation), scaled(forgetting, sums.cross)
    gain, gains = tl.full((), 0, scale.dtype), tl.full(shares.shape, 0, scale.dtype)
    for d in range(plan.lag + 1):
        row, here = pick_row(axes, now, d), axes.instant == d
        cross = plus(cross, conj_times(down(pick(here[None, :], head.pairs.targets, 1)), across(row)))
        gain += pick_real(here, shares, 0)
        gains = tl.where(here, gain, gains)
        matrix = plus(matrix, outer(scaled(gain, row), row))
        gain *= pick_real(here, decays, 0)
    target = scaled(scale, total(scaled(head.weights[:, None], cross), 0))
    return Equations(plus_scaled(matrix, gain, sums.correlation), target, scale, gain, gains, decays, cross)


@triton.jit
def _instants_adjoint(
    plan: Layout,
    axes: Axes,
    now: Moment,
    head: Head,
    equations: Equations,
    matrix_grad: Complex,
    gain_grad: tl.tensor,
    cross_grad: Complex,
) -> tuple[Complex, Complex, tl.tensor, tl.tensor]:
    """Back through the loop of `_equations`: the gradients of the rows, targets, shares and decays."""
    rows_grad, targets_grad = zeros_like(now.rows), zeros_like(head.pairs.targets)
    shares_grad = tl.full(equations.gains.shape, 0, gain_grad.dtype)
    decays_grad = shares_grad
    for d in range(plan.lag, -1, -1):
        row, here = pick_row(axes, now, d), axes.instant == d
        gain, image = pick_real(here, equations.gains, 0), apply(matrix_grad, row)
        decays_grad = tl.where(here, gain * gain_grad, decays_grad)
        gain_grad = gain_grad * pick_real(here, equations.decays, 0) + overlap(row, image)
        shares_grad = tl.where(here, equations.scale * gain_grad, shares_grad)

        row_grad = total(times(down(pick(here[None, :], head.pairs.targets, 1)), cross_grad), 0)
        rows_grad = plus(rows_grad, only(here[:, None], across(plus_scaled(row_grad, 2 * gain, image))))
        target_grad = total(conj_times(cross_grad, across(row)), 1)
        targets_grad = plus(targets_grad, only(here[None, :], down(target_grad)))
    return rows_grad, targets_grad, shares_grad, decays_grad


@triton.jit
def _shift(axes: Axes, x: tl.tensor, by: tl.constexpr) -> tl.tensor:
    """Move element d to d + `by`."""
    return pick_real(axes.instant[:, None] + by == axes.instant[None, :], x[:, None], 0)
