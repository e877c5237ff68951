"""The conjugate-gradient update and its adjoint. R and t are divided by tr S throughout."""

from torchbidir.engines.numba.algebra import (
    add,
    add_form_gradient,
    clear,
    combine,
    dot,
    multiply,
    outer_gradient,
    rank_one,
    real_dot,
    reciprocal,
    scale,
    triangle,
)
from torchbidir.engines.numba.jit import inline, routine
from torchbidir.engines.numba.lanes import Lanes, converged, eps, floor, fma, overlap, where
from torchbidir.engines.numba.least_squares import (
    rescale,
    rescale_adjoint,
    row_term_adjoint,
    set_up,
    set_up_adjoint,
)
from torchbidir.engines.numba.records import Array, Record, Table


@routine
def _product(plan: Table, new: Record, received: Array, unit: Lanes, out: Array, x: Array) -> None:
    """out = R·x."""
    chips, gain = plan.chips, unit * new.gains[plan.lag]
    multiply(out, new.correlation, x, chips)
    if plan.lag:
        combine(out, gain, out, unit * new.gains[0] * dot(received, x, chips), received, chips)
    else:
        scale(out, gain, out, chips)
    for d in range(1, plan.lag):
        row = received - d * chips
        add(out, unit * new.gains[d] * dot(row, x, chips), row, chips)


@routine
def _product_adjoint(
    plan: Table,
    new: Record,
    received: Array,
    unit: Lanes,
    x: Array,
    out_grad: Array,
    x_grad: Array,
    grad: Record,
    received_grad: Array,
) -> None:
    chips, lag, image = plan.chips, plan.lag, grad.spare
    multiply(image, new.correlation, out_grad, chips)
    add(x_grad, unit * new.gains[lag], image, chips)
    grad.gains[lag] += unit * real_dot(x, image, chips)
    add_form_gradient(grad.correlation, unit * new.gains[lag], out_grad, x, chips)
    for d in range(lag):
        along, _ = row_term_adjoint(plan, new, received, d, unit, out_grad, x, grad, received_grad)
        add(x_grad, unit * new.gains[d] * along, received - d * chips, chips)


@inline
def _factors(plan: Table, new: Record, values: Record, j: int) -> tuple[Lanes, Lanes]:
    """α and β of iteration j, with the learned factors on them. The last iteration has no β."""
    alpha, beta = new.alphas[j], new.betas[j]
    if plan.unfolded:
        alpha = alpha * values.step_factors[j]
        if j + 1 < plan.iterations:
            beta = beta * values.direction_factors[j]
    return alpha, beta


@inline
def update(plan: Table, old: Record, new: Record, received: Array, values: Record) -> None:
    chips, lag, stride, w = plan.chips, plan.lag, plan.iteration_stride, new.filter
    new.paused = 0.0
    set_up(plan, old, new, received, values)
    rank_one(new.correlation, new.factors[lag], old.correlation, 1.0, received - lag * chips, chips)

    unit, target_energy = reciprocal(new.power), 0.0
    _product(plan, new, received, unit, new.images, old.filter)
    for m in range(chips):
        target = unit * new.target[m]
        target_energy += overlap(target, target)
        new.directions[m] = new.residuals[m] = target - new.images[m]
        w[m] = old.filter[m]

    for j in range(plan.iterations):
        direction, residual, image = (
            new.directions + j * stride,
            new.residuals + j * stride,
            new.images + j * stride,
        )
        _product(plan, new, received, unit, image, direction)
        curvature = slope = remaining = 0.0
        for m in range(chips):
            curvature += overlap(direction[m], image[m])
            slope += overlap(direction[m], residual[m])
            remaining += overlap(residual[m], residual[m])
        active = (remaining > converged(unit) * target_energy) & (
            curvature > fma(eps(unit), remaining, floor(unit))
        )
        new.inverses[j] = where(active, 1.0 / curvature, 0.0)
        new.alphas[j], new.betas[j] = where(active, slope * new.inverses[j], 0.0), 0.0
        alpha, _ = _factors(plan, new, values, j)
        add(w, alpha, direction, chips)

        if j + 1 < plan.iterations:
            turn = 0.0
            for m in range(chips):
                residual[stride + m] = left = fma(-alpha, image[m], residual[m])
                turn += overlap(left, image[m])
            new.betas[j] = -turn * new.inverses[j]
            _, beta = _factors(plan, new, values, j)
            for m in range(chips):
                direction[stride + m] = fma(beta, direction[m], residual[stride + m])
    rescale(plan, new)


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
    chips, lag, unit = plan.chips, plan.lag, reciprocal(new.power)
    w_grad, direction_grad, residual_grad, image_grad = (
        grad.filter,
        grad.directions,
        grad.residuals,
        grad.images,
    )
    rescale_adjoint(plan, new, grad)
    clear(direction_grad, chips)
    clear(residual_grad, chips)

    for j in range(plan.iterations - 1, -1, -1):
        direction, residual, image = (
            new.directions + j * chips,
            new.residuals + j * chips,
            new.images + j * chips,
        )
        alpha, beta = _factors(plan, new, values, j)
        beta_grad = real_dot(direction, direction_grad, chips)
        if plan.unfolded and j + 1 < plan.iterations:
            values_grad.direction_factors[j] += beta_grad * new.betas[j]
            beta_grad *= values.direction_factors[j]

        turn_grad, alpha_grad = -beta_grad * new.inverses[j], 0.0
        for m in range(chips):
            residual_grad[m] = fma(turn_grad, image[m], residual_grad[m] + direction_grad[m])
            alpha_grad += overlap(direction[m], w_grad[m]) - overlap(image[m], residual_grad[m])
        if plan.unfolded:
            values_grad.step_factors[j] += alpha_grad * new.alphas[j]
            alpha_grad *= values.step_factors[j]

        slope_grad = alpha_grad * new.inverses[j]
        curvature_grad = turn_grad * new.betas[j] - slope_grad * new.alphas[j]
        for m in range(chips):
            left = fma(-alpha, image[m], residual[m])
            image_grad[m] = fma(curvature_grad, direction[m], fma(-alpha, residual_grad[m], turn_grad * left))
            total = fma(slope_grad, residual[m], fma(alpha, w_grad[m], beta * direction_grad[m]))
            direction_grad[m] = fma(curvature_grad, image[m], total)
            residual_grad[m] = fma(slope_grad, direction[m], residual_grad[m])
        _product_adjoint(
            plan, new, received, unit, direction, image_grad, direction_grad, grad, received_grad
        )

    for m in range(chips):
        image_grad[m] = -(residual_grad[m] + direction_grad[m])
        grad.target[m] = -unit * image_grad[m]
    _product_adjoint(plan, new, received, unit, old.filter, image_grad, w_grad, grad, received_grad)

    if plan.input_grad:
        outer_gradient(grad.spare, grad.correlation, received - lag * chips, chips)
        add(received_grad - lag * chips, 1.0, grad.spare, chips)
    grad.factors[lag] += real_dot(old.correlation, grad.correlation, triangle(chips))
    scale(grad.correlation, new.factors[lag], grad.correlation, triangle(chips))
    set_up_adjoint(plan, old, new, received, grad, received_grad, values_grad)
