"""The NLMS update and its adjoint. `target` holds g/M, and `rescaled` the factor on the new filter."""

from torchbidir.engines.constants import ANCHOR_FORGETTING, RESIDUAL_FORGETTING, RUNAWAY, SEEDING, SURGE
from torchbidir.engines.numba.algebra import (
    add,
    combine,
    copy,
    dot,
    dot_and_energy,
    real_dot,
    reciprocal,
    scale,
    unit_scale,
)
from torchbidir.engines.numba.jit import inline
from torchbidir.engines.numba.lanes import Lanes, conj, fma, overlap, some, sqrt, where
from torchbidir.engines.numba.records import Array, Record, Table
from torchbidir.engines.plan import ANCHORED, MIXING, TRACKED, UNIT_NORM


@inline
def _inverse_level(row: Record) -> Lanes:
    least = row.energy * (1 / SURGE)
    return reciprocal(where(row.power < least, least, row.power))


@inline
def _tracking(row: Record, inverse: Lanes) -> tuple[Lanes, Lanes]:
    """The factors on the tracked signature and on r₀·y₁* + r₁·y₀*."""
    return where(row.turns[0] != 0.0, ANCHOR_FORGETTING, 1.0), 0.5 * row.turns[0] * inverse


@inline
def _steps(plan: Table, row: Record, values: Record, inverse: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The step along g, the share of g's part along the anchor to take out, and the factor on r₀."""
    step, hold, seed = values.step_size, 1.0, 0.0
    if plan.constraint == TRACKED:
        hold = (1 - RESIDUAL_FORGETTING) * row.residual_count
        youth = 1.0 - hold
        step += youth * (1.0 if plan.weighting == MIXING else 1 / plan.pairs)
        seed = SEEDING * (youth * youth) * (youth * youth) * row.signs[0] * sqrt(inverse)
    return step, hold, seed


@inline
def update(plan: Table, old: Record, new: Record, received: Array, values: Record) -> None:
    chips, y, g, anchor, w = plan.chips, new.outputs, new.target, new.anchor, new.filter
    keep = where(new.signs[0] != 0.0, values.power_forgetting, 1.0)
    new.power = fma(keep, old.power, (1.0 - keep) * new.energy)
    inverse = _inverse_level(new)

    for d in range(plan.lag + 1):
        new.coefficients[d] = -new.masses[d] * y[d]
    for n in range(plan.pairs):
        new.coefficients[plan.ends[2 * n]] += new.rho[n] * new.near_targets[n]
        if plan.symmetric:
            new.coefficients[plan.ends[2 * n + 1]] += new.rho[n] * new.far_targets[n]
    newest = inverse * conj(new.coefficients[0])
    if plan.lag:
        combine(g, newest, received, inverse * conj(new.coefficients[1]), received - chips, chips)
    else:
        scale(g, newest, received, chips)
    for d in range(2, plan.lag + 1):
        add(g, inverse * conj(new.coefficients[d]), received - d * chips, chips)

    if plan.constraint == TRACKED:
        fade, gain = _tracking(new, inverse)
        combine(anchor, fade, old.anchor, gain * conj(y[1]), received, chips)
        add(anchor, gain * conj(y[0]), received - chips, chips)
    elif plan.row_stride:
        copy(anchor, old.anchor, chips)
    projection, anchor_energy = dot_and_energy(g, anchor, chips)
    new.along = 0.0
    if plan.constraint == ANCHORED or plan.constraint == TRACKED:
        new.along = reciprocal(anchor_energy) * conj(projection)

    step, hold, seed = _steps(plan, new, values, inverse)
    before, correction, energy = old.filter, -step * hold * new.along, 0.0
    if plan.constraint == TRACKED:
        combine(w, 1.0, before, seed, received, chips)
        before = w
    for m in range(chips):
        moved = fma(correction, anchor[m], fma(step, g[m], before[m]))
        w[m], energy = moved, energy + overlap(moved, moved)

    if plan.constraint == TRACKED or plan.constraint == UNIT_NORM:
        new.rescaled = unit_scale(energy)
        scale(w, new.rescaled, w, chips)
    else:
        runaway = energy > RUNAWAY * anchor_energy
        new.rescaled = where(runaway, 0.0, 1.0)
        if some(runaway):
            for m in range(chips):
                w[m] = where(runaway, anchor[m], w[m])


@inline
def update_adjoint(
    plan: Table,
    old: Record,
    new: Record,
    received: Array,
    values: Record,
    grad: Record,
    received_grad: Array,
    values_grad: Record,
) -> None:
    chips, y, g, anchor, inverse = plan.chips, new.outputs, new.target, new.anchor, _inverse_level(new)
    step, hold, seed = _steps(plan, new, values, inverse)
    w_grad, g_grad, anchor_grad = grad.filter, grad.target, grad.anchor
    if plan.constraint == TRACKED or plan.constraint == UNIT_NORM:
        radial = real_dot(new.filter, w_grad, chips)
        combine(w_grad, new.rescaled, w_grad, -new.rescaled * radial, new.filter, chips)
    elif some(new.rescaled == 0.0):
        add(anchor_grad, 1.0 - new.rescaled, w_grad, chips)
        scale(w_grad, new.rescaled, w_grad, chips)

    step_grad = real_dot(g, w_grad, chips)
    if plan.constraint == ANCHORED or plan.constraint == TRACKED:
        projection = hold * dot(anchor, w_grad, chips)
        back = step * reciprocal(real_dot(anchor, anchor, chips)) * projection
        step_grad -= overlap(projection, new.along)
        by_filter, by_anchor = -step * hold * conj(new.along), 2.0 * overlap(back, new.along)
        for m in range(chips):
            g_grad[m] = fma(-back, anchor[m], step * w_grad[m])
            total = fma(by_anchor, anchor[m], fma(by_filter, w_grad[m], anchor_grad[m]))
            anchor_grad[m] = fma(-conj(back), g[m], total)
    else:
        scale(g_grad, step, w_grad, chips)
    values_grad.step_size += step_grad

    log_inverse_grad = step * step_grad
    if plan.constraint == TRACKED:
        log_inverse_grad += 0.5 * seed * real_dot(received, w_grad, chips)
        if plan.input_grad:
            add(received_grad, seed, w_grad, chips)
        fade, gain = _tracking(new, inverse)
        for d in range(2):
            output_grad = gain * dot(anchor_grad, received - d * chips, chips)
            grad.outputs[1 - d] += output_grad
            log_inverse_grad += overlap(output_grad, y[1 - d])
            if plan.input_grad:
                add(received_grad - d * chips, gain * y[1 - d], anchor_grad, chips)
        scale(anchor_grad, fade, anchor_grad, chips)

    for d in range(plan.lag + 1):
        grad.coefficients[d] = inverse * dot(g_grad, received - d * chips, chips)
        grad.masses[d] = -overlap(grad.coefficients[d], y[d])
        grad.outputs[d] -= new.masses[d] * grad.coefficients[d]
        if plan.input_grad:
            add(received_grad - d * chips, inverse * new.coefficients[d], g_grad, chips)
    for n in range(plan.pairs):
        near_grad = grad.coefficients[plan.ends[2 * n]]
        grad.near_targets[n] = new.rho[n] * near_grad
        grad.rho[n] += overlap(near_grad, new.near_targets[n])
        if plan.symmetric:
            far_grad = grad.coefficients[plan.ends[2 * n + 1]]
            grad.far_targets[n] = new.rho[n] * far_grad
            grad.rho[n] += overlap(far_grad, new.far_targets[n])

    level_grad, surge = -inverse * log_inverse_grad, new.power < new.energy * (1 / SURGE)
    power_grad = grad.power + where(surge, 0.0, level_grad)
    heard = new.signs[0] != 0.0
    keep = where(heard, values.power_forgetting, 1.0)
    values_grad.power_forgetting += where(heard, power_grad * (old.power - new.energy), 0.0)
    grad.energy = fma(1.0 - keep, power_grad, where(surge, level_grad * (1 / SURGE), 0.0))
    grad.power = keep * power_grad
