"""Hermitian matrices. A tile holds the transpose, because a sum over axis 0 takes far fewer shuffles."""

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import (
    Complex,
    across,
    conj_times,
    dot,
    down,
    load_complex,
    plus,
    scaled,
    store_complex,
    times,
    total,
)
from torchbidir.engines.triton.packet import Axes


@triton.jit
def apply(matrix: Complex, vector: Complex) -> Complex:
    return total(times(matrix, down(vector)), 0)


@triton.jit
def outer(a: Complex, b: Complex) -> Complex:
    """a·bᴴ."""
    return conj_times(down(b), across(a))


@triton.jit
def apply_adjoint(vector: Complex, image_grad: Complex) -> Complex:
    """The gradient of the matrix. Only its Hermitian part can matter, so that is all that is kept."""
    half = scaled(0.5, image_grad)
    return plus(outer(half, vector), outer(vector, half))


@triton.jit
def matrix_overlap(a: Complex, b: Complex) -> tl.tensor:
    """Re tr(aᴴb)."""
    return tl.sum(tl.sum(dot(a, b), 0), 0)


@triton.jit
def load_triangle(axes: Axes, pointer: tl.tensor, gradient: tl.constexpr) -> Complex:
    """The whole matrix from its packed lower triangle. Two mirrored elements share one `gradient`."""
    row, column = axes.chip[None, :], axes.chip[:, None]
    high, low = tl.maximum(row, column), tl.minimum(row, column)
    z = load_complex(pointer + (high * (high + 1) + 2 * low), axes.is_chip[None, :] & axes.is_chip[:, None])
    z = Complex(z.re, tl.where(row > column, z.im, tl.where(row < column, -z.im, 0.0)))
    if gradient:
        z = scaled(tl.where(row == column, 1, 0.5).to(z.re.dtype), z)
    return z


@triton.jit
def store_triangle(axes: Axes, pointer: tl.tensor, z: Complex, gradient: tl.constexpr) -> None:
    row, column = axes.chip[None, :], axes.chip[:, None]
    if gradient:
        z = scaled(tl.where(row == column, 1, 2).to(z.re.dtype), z)
    store_complex(pointer + (row * (row + 1) + 2 * column), z, axes.is_chip[None, :] & (row >= column))
