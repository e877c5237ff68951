"""How much each pair counts in the update: mixing and switching.

Their adjoints work out the few numbers of the forward pass again, and the compiler merges the two.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines import constants
from torchbidir.engines.triton.arithmetic import Complex, divide, dot, pick_real, ratio, root, scaled, sign
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Moment, accumulate
from torchbidir.engines.triton.pairs import Pairs

GATE_SLOPE = tl.constexpr(constants.GATE_SLOPE)
GATE_REACH = tl.constexpr(constants.GATE_REACH)


class Weighting(NamedTuple):
    """The weighting's part of the state."""

    levels: tl.tensor  # [P], mixing's ρ or switching's T
    differences: tl.tensor  # [m, P], a ring in the order of `ages`


@triton.jit
def ages(plan: Layout, time: tl.tensor) -> tl.tensor:
    """[m, 1], the age of each place in the ring before symbol `time`; −1 in the padding."""
    place = tl.arange(0, plan.window_block)[:, None]
    return tl.where(place < plan.window, (place + tl.cast(time % plan.window, tl.int32)) % plan.window, -1)


@triton.jit
def mix(plan: Layout, now: Moment, state: Weighting, pairs: Pairs) -> tuple[Weighting, tl.tensor]:
    """The new state, and ρ."""
    _, _, merit, _, forgetting = _merits(plan, now, pairs)
    weights = forgetting * state.levels + (1 - forgetting) * merit
    return Weighting(weights, state.differences), weights


@triton.jit
def mix_adjoint(
    plan: Layout,
    now: Moment,
    state: Weighting,
    pairs: Pairs,
    state_grad: Weighting,
    weights_grad: tl.tensor,
    settings_grad: tl.tensor,
) -> tuple[Weighting, Complex]:
    """The gradients of the state before, and of the errors."""
    sizes, whole, merit, comparable, forgetting = _merits(plan, now, pairs)
    weights_grad += state_grad.levels
    forgetting_grad = tl.sum(weights_grad * (state.levels - merit), 0)
    accumulate(settings_grad + plan.column.weighting_forgetting, forgetting_grad, comparable)
    fraction_grad = weights_grad * (forgetting - 1) / (plan.pairs - 1)
    sizes_grad = ratio(fraction_grad - tl.sum(fraction_grad * ratio(sizes, whole), 0), whole)
    errors_grad = scaled(sizes_grad, scaled(divide(sizes != 0, 1.0, sizes), pairs.errors))
    return Weighting(forgetting * weights_grad, state_grad.differences), errors_grad


@triton.jit
def _merits(plan: Layout, now: Moment, pairs: Pairs) -> tuple[tl.tensor, ...]:
    sizes = root(dot(pairs.errors, pairs.errors))
    whole = tl.sum(sizes, 0)
    merit = (1 - ratio(sizes, whole)) / (plan.pairs - 1)
    comparable = (tl.sum(pairs.present.to(tl.int32), 0) == plan.pairs) & (whole > 0)
    forgetting = tl.where(comparable, tl.load(now.settings + plan.column.weighting_forgetting), 1.0)
    return sizes, whole, merit, comparable, forgetting


@triton.jit
def switch(
    plan: Layout, now: Moment, state: Weighting, pairs: Pairs, power: tl.tensor
) -> tuple[Weighting, tl.tensor]:
    """The new state, and ρ."""
    difference = _difference(pairs)
    differences = tl.where(ages(plan, now.time + 1) == 0, difference[None, :], state.differences)
    _, spread = _spread(plan, differences, power)
    forgetting, threshold = _switching_settings(plan, now, pairs)
    thresholds = forgetting * state.levels + (1 - forgetting) * threshold * (power * spread)
    return Weighting(thresholds, differences), (tl.abs(difference) < thresholds).to(power.dtype)


@triton.jit
def switch_adjoint(
    plan: Layout,
    now: Moment,
    state: Weighting,
    after: Weighting,
    pairs: Pairs,
    power: tl.tensor,
    state_grad: Weighting,
    weights_grad: tl.tensor,
    settings_grad: tl.tensor,
) -> tuple[Weighting, tl.tensor]:
    """The gradients of the state before, and of P_n. The hard rule takes that of a sigmoid."""
    difference = _difference(pairs)
    close = tl.abs(difference) < after.levels * GATE_REACH
    position = ratio(tl.where(close, tl.abs(difference), 0.0), after.levels)
    smooth = tl.sigmoid((1 - position) * GATE_SLOPE)
    size_grad = ratio(tl.where(close, weights_grad * smooth * (smooth - 1) * GATE_SLOPE, 0.0), after.levels)
    thresholds_grad = state_grad.levels - size_grad * position

    relative, spread = _spread(plan, after.differences, power)
    forgetting, threshold = _switching_settings(plan, now, pairs)
    forgetting_grad = pick_real(
        pairs.present, thresholds_grad * (state.levels - threshold * power * spread), 0
    )
    aim_grad = thresholds_grad * (1 - forgetting)
    accumulate(settings_grad + plan.column.weighting_forgetting, forgetting_grad)
    accumulate(settings_grad + plan.column.weighting_threshold, tl.sum(aim_grad * power * spread, 0))

    slope = divide(spread != 0, aim_grad * threshold, spread * plan.window)
    differences_grad = state_grad.differences + slope[None, :] * relative
    newest = ages(plan, now.time + 1) == 0
    difference_grad = pick_real(newest, differences_grad, 0) + sign(difference) * size_grad
    before_grad = Weighting(forgetting * thresholds_grad, tl.where(newest, 0.0, differences_grad))
    return before_grad, tl.where(pairs.present, difference_grad, 0.0)


@triton.jit
def _difference(pairs: Pairs) -> tl.tensor:
    return tl.where(pairs.present, dot(pairs.near, pairs.near) - dot(pairs.far, pairs.far), 0.0)


@triton.jit
def _spread(plan: Layout, differences: tl.tensor, power: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The differences and their RMS in units of `power`, without which their squares would overflow."""
    relative = differences * ratio(1.0, power)
    return relative, root(tl.sum(relative * relative, 0) / plan.window)


@triton.jit
def _switching_settings(plan: Layout, now: Moment, pairs: Pairs) -> tuple[tl.tensor, tl.tensor]:
    forgetting = tl.where(pairs.present, tl.load(now.settings + plan.column.weighting_forgetting), 1.0)
    return forgetting, tl.load(now.settings + plan.column.weighting_threshold)
