"""Conjugate-gradient steps on R·w = t."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from torchbidir.engines.constants import CONVERGED_EXPONENT
from torchbidir.engines.triton.arithmetic import (
    Complex,
    divide,
    floor,
    minus,
    overlap,
    plus,
    plus_scaled,
    scaled,
    zeros_like,
)
from torchbidir.engines.triton.hermitian import apply, apply_adjoint
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment, accumulate, load_vector, store_vector

SINGLE_EPS = tl.constexpr(torch.finfo(torch.float32).eps)
DOUBLE_EPS = tl.constexpr(torch.finfo(torch.float64).eps)
SINGLE_CONVERGED = tl.constexpr(SINGLE_EPS.value**CONVERGED_EXPONENT)
DOUBLE_CONVERGED = tl.constexpr(DOUBLE_EPS.value**CONVERGED_EXPONENT)

TAPED_VECTORS = tl.constexpr(3)
"""An iteration leaves its direction, residual and image for the adjoint."""


class Iteration(NamedTuple):
    active: tl.tensor
    curvature: tl.tensor
    alpha: tl.tensor  # before its learned factor, as is beta
    beta: tl.tensor
    step_factor: tl.tensor
    direction_factor: tl.tensor
    residual: Complex  # after the step


@triton.jit
def solve(
    plan: Layout, axes: Axes, now: Moment, matrix: Complex, target: Complex, w: Complex, tape: tl.tensor
) -> Complex:
    """The new filter. Unless `tape` is None, the iterations are written there."""
    size = overlap(target, target)
    residual = minus(target, apply(matrix, w))
    direction = residual
    for j in range(plan.iterations):
        image = apply(matrix, direction)
        if tape is not None:
            store_vector(axes, _taped(plan, tape, j, 0), direction)
            store_vector(axes, _taped(plan, tape, j, 1), residual)
            store_vector(axes, _taped(plan, tape, j, 2), image)
        step = _iterate(plan, now, j, size, direction, residual, image)
        w = plus_scaled(w, step.alpha * step.step_factor, direction)
        residual = step.residual
        direction = plus_scaled(residual, step.beta * step.direction_factor, direction)
    return w


@triton.jit
def solve_adjoint(
    plan: Layout,
    axes: Axes,
    now: Moment,
    matrix: Complex,
    target: Complex,
    w: Complex,
    tape: tl.tensor,
    w_grad: Complex,
    settings_grad: tl.tensor,
) -> tuple[Complex, Complex, Complex]:
    """The gradients of the matrix, the target and the filter `w` that the steps began from."""
    size = overlap(target, target)
    matrix_grad, residual_grad, direction_grad = zeros_like(matrix), zeros_like(w), zeros_like(w)
    # The tape is read by other threads than wrote it.
    tl.debug_barrier()
    for j in range(plan.iterations - 1, -1, -1):
        direction = load_vector(axes, _taped(plan, tape, j, 0))
        residual = load_vector(axes, _taped(plan, tape, j, 1))
        image = load_vector(axes, _taped(plan, tape, j, 2))
        step = _iterate(plan, now, j, size, direction, residual, image)
        alpha = step.alpha * step.step_factor

        beta_grad = overlap(direction_grad, direction)
        bend_grad = divide(step.active, beta_grad * step.direction_factor, step.curvature)
        residual_grad = plus_scaled(plus(residual_grad, direction_grad), -bend_grad, image)
        alpha_grad = overlap(w_grad, direction) - overlap(residual_grad, image)
        slope_grad = divide(step.active, alpha_grad * step.step_factor, step.curvature)
        curvature_grad = -bend_grad * step.beta - slope_grad * step.alpha
        if plan.unfolded:
            accumulate(settings_grad + plan.column.step_factors + j, alpha_grad * step.alpha)
            accumulate(
                settings_grad + plan.column.direction_factors + j, beta_grad * step.beta, _goes_on(plan, j)
            )

        image_grad = plus_scaled(scaled(curvature_grad, direction), -bend_grad, step.residual)
        image_grad = plus_scaled(image_grad, -alpha, residual_grad)
        direction_grad = plus_scaled(
            apply(matrix, image_grad), step.beta * step.direction_factor, direction_grad
        )
        direction_grad = plus_scaled(plus_scaled(direction_grad, alpha, w_grad), slope_grad, residual)
        direction_grad = plus_scaled(direction_grad, curvature_grad, image)
        residual_grad = plus_scaled(residual_grad, slope_grad, direction)
        matrix_grad = plus(matrix_grad, apply_adjoint(direction, image_grad))
    tl.debug_barrier()

    target_grad = plus(residual_grad, direction_grad)
    matrix_grad = minus(matrix_grad, apply_adjoint(w, target_grad))
    return matrix_grad, target_grad, minus(w_grad, apply(matrix, target_grad))


@triton.jit
def _iterate(
    plan: Layout,
    now: Moment,
    j: tl.tensor,
    size: tl.tensor,
    direction: Complex,
    residual: Complex,
    image: Complex,
) -> Iteration:
    """The scalars of iteration `j`. `size` is ‖t‖², and `image` is R·direction."""
    double: tl.constexpr = size.dtype == tl.float64
    curvature, remaining = overlap(direction, image), overlap(residual, residual)
    active = remaining > size * (DOUBLE_CONVERGED if double else SINGLE_CONVERGED)
    active &= curvature > remaining * (DOUBLE_EPS if double else SINGLE_EPS) + floor(size)
    if plan.unfolded:
        step_factor = tl.load(now.settings + plan.column.step_factors + j)
        direction_factor = tl.load(now.settings + plan.column.direction_factors + j, _goes_on(plan, j), 1.0)
    else:
        step_factor = tl.full((), 1, size.dtype)
        direction_factor = step_factor
    alpha = divide(active, overlap(direction, residual), curvature)
    residual = plus_scaled(residual, -alpha * step_factor, image)
    beta = divide(active, -overlap(residual, image), curvature)
    return Iteration(active, curvature, alpha, beta, step_factor, direction_factor, residual)


@triton.jit
def _goes_on(plan: Layout, j: tl.tensor) -> tl.tensor:
    return tl.cast(j, tl.int32) + 1 < plan.iterations


@triton.jit
def _taped(plan: Layout, tape: tl.tensor, j: tl.tensor, vector: tl.constexpr) -> tl.tensor:
    return tape + (tl.cast(j, tl.int32) * TAPED_VECTORS + vector) * (2 * plan.chips)
