"""The exact least-squares update and its adjoint. `correlation` is P = S⁻¹, and Q is R/gains[lag].

Term d < lag of the Sherman–Morrison formula keeps its vector in `images`, its factor in `alphas` and its
share of Q in `betas`; the update of P keeps its own at d = lag.
"""

from torchbidir.engines.constants import WIND_UP
from torchbidir.engines.numba.algebra import (
    add,
    add_form_gradient,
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
from torchbidir.engines.numba.lanes import eps, fma, real, where
from torchbidir.engines.numba.least_squares import (
    rescale,
    rescale_adjoint,
    row_term_adjoint,
    set_up,
    set_up_adjoint,
)
from torchbidir.engines.numba.records import Array, Record, Table


@routine
def _divide(plan: Table, new: Record, received: Array, terms: int, out: Array, x: Array) -> None:
    """out = x times the inverse of S plus its first `terms` rank-one terms."""
    chips = plan.chips
    multiply(out, new.correlation, x, chips)
    for d in range(terms):
        add(out, -new.alphas[d] * dot(received - d * chips, out, chips), new.images + d * chips, chips)


@inline
def update(plan: Table, old: Record, new: Record, received: Array, values: Record) -> None:
    chips, lag, trace = plan.chips, plan.lag, 0.0
    for m in range(chips):
        trace += abs(real(old.correlation[triangle(m) + m]))
    new.paused = where(trace * old.power > WIND_UP * chips / eps(old.power), 1.0, 0.0)
    set_up(plan, old, new, received, values)

    row, image, decay = received - lag * chips, new.images + lag * chips, new.factors[lag]
    multiply(image, old.correlation, row, chips)
    size = real_dot(row, image, chips)
    new.alphas[lag] = where(size > 0.0, 1.0 / (decay + size), 0.0)
    rank_one(new.correlation, 1.0 / decay, old.correlation, -new.alphas[lag] / decay, image, chips)

    inverse = reciprocal(new.gains[lag])
    for d in range(lag):
        row, image, share = received - d * chips, new.images + d * chips, new.gains[d] * inverse
        _divide(plan, new, received, d, image, row)
        size = real_dot(row, image, chips)
        new.alphas[d], new.betas[d] = where(size > 0.0, share / fma(share, size, 1.0), 0.0), share
    scale(new.target, inverse, new.target, chips)
    _divide(plan, new, received, lag, new.directions, new.target)
    for m in range(chips):
        new.filter[m] = where(inverse == 0.0, old.filter[m], new.directions[m])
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
    chips, lag, inverse = plan.chips, plan.lag, reciprocal(new.gains[plan.lag])
    rescale_adjoint(plan, new, grad)

    # The solve is differentiated as an equation, Q·x = t, through v = Q⁻¹·(gradient of x).
    x, v, s_x, s_v = new.directions, grad.directions, grad.residuals, grad.spare
    for m in range(chips):
        s_x[m], s_v[m] = new.target[m], where(inverse == 0.0, 0.0, grad.filter[m])
        grad.filter[m] -= s_v[m]
    _divide(plan, new, received, lag, v, s_v)
    scale(grad.target, inverse, v, chips)
    # Taking the rank-one terms off Q·x and Q·v leaves S·x and S·v, without S itself.
    for d in range(lag):
        along_v, along_x = row_term_adjoint(plan, new, received, d, -inverse, v, x, grad, received_grad)
        add(s_x, -new.betas[d] * along_x, received - d * chips, chips)
        add(s_v, -new.betas[d] * along_v, received - d * chips, chips)
    grad.gains[lag] = -inverse * real_dot(v, s_x, chips)
    add_form_gradient(grad.correlation, 1.0, s_v, s_x, chips)

    row, image, gain = received - lag * chips, new.images + lag * chips, new.alphas[lag]
    growth, image_grad = 1.0 / new.factors[lag], grad.images
    grad.factors[lag] -= growth * real_dot(new.correlation, grad.correlation, triangle(chips))
    scale(grad.correlation, growth, grad.correlation, triangle(chips))
    outer_gradient(image_grad, grad.correlation, image, chips)
    size_grad = 0.5 * gain * gain * real_dot(image, image_grad, chips)
    grad.factors[lag] += size_grad
    for m in range(chips):
        image_grad[m] = fma(size_grad, row[m], -gain * image_grad[m])
    add_form_gradient(grad.correlation, 1.0, image_grad, row, chips)
    if plan.input_grad:
        multiply(grad.spare, old.correlation, image_grad, chips)
        for m in range(chips):
            received_grad[m - lag * chips] += fma(size_grad, image[m], grad.spare[m])
    set_up_adjoint(plan, old, new, received, grad, received_grad, values_grad)
