"""Complex tiles as pairs of real ones, and the guarded operations of `receivers.arithmetic`."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from torchbidir.engines.constants import FLOOR_EXPONENT

SINGLE_FLOOR = tl.constexpr(torch.finfo(torch.float32).tiny ** FLOOR_EXPONENT)
DOUBLE_FLOOR = tl.constexpr(torch.finfo(torch.float64).tiny ** FLOOR_EXPONENT)


class Complex(NamedTuple):
    re: tl.tensor
    im: tl.tensor


@triton.jit
def plus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re + b.re, a.im + b.im)


@triton.jit
def minus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re - b.re, a.im - b.im)


@triton.jit
def times(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


@triton.jit
def conj_times(a: Complex, b: Complex) -> Complex:
    """a*·b."""
    return Complex(a.re * b.re + a.im * b.im, a.re * b.im - a.im * b.re)


@triton.jit
def scaled(factor: tl.tensor, z: Complex) -> Complex:
    return Complex(z.re * factor, z.im * factor)


@triton.jit
def plus_scaled(a: Complex, factor: tl.tensor, b: Complex) -> Complex:
    """a + factor·b, for a real factor."""
    return Complex(a.re + b.re * factor, a.im + b.im * factor)


@triton.jit
def dot(a: Complex, b: Complex) -> tl.tensor:
    """Re(a*·b), element by element."""
    return a.re * b.re + a.im * b.im


@triton.jit
def overlap(a: Complex, b: Complex) -> tl.tensor:
    """Re(aᴴb) of two vectors."""
    return tl.sum(a.re * b.re + a.im * b.im, 0)


@triton.jit
def total(z: Complex, axis: tl.constexpr) -> Complex:
    return Complex(tl.sum(z.re, axis), tl.sum(z.im, axis))


@triton.jit
def select(condition: tl.tensor, a: Complex, b: Complex) -> Complex:
    return Complex(tl.where(condition, a.re, b.re), tl.where(condition, a.im, b.im))


@triton.jit
def only(condition: tl.tensor, z: Complex) -> Complex:
    """z where `condition` holds, else 0. It spreads a value out, and so is the adjoint of `pick`."""
    return Complex(tl.where(condition, z.re, 0.0), tl.where(condition, z.im, 0.0))


@triton.jit
def pick(condition: tl.tensor, z: Complex, axis: tl.constexpr) -> Complex:
    """The one element along `axis` where `condition` holds: a tile in registers cannot be indexed."""
    return total(only(condition, z), axis)


@triton.jit
def pick_real(condition: tl.tensor, x: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(condition, x, 0.0), axis)


@triton.jit
def zeros_like(z: Complex) -> Complex:
    zero = tl.full(z.re.shape, 0, z.re.dtype)
    return Complex(zero, zero)


@triton.jit
def across(z: Complex) -> Complex:
    """A vector as one row."""
    return Complex(z.re[None, :], z.im[None, :])


@triton.jit
def down(z: Complex) -> Complex:
    """A vector as one column."""
    return Complex(z.re[:, None], z.im[:, None])


@triton.jit
def project(vector: Complex, rows: Complex) -> Complex:
    """vectorᴴ·row for each row."""
    return total(conj_times(across(vector), rows), 1)


@triton.jit
def combine(coefficients: Complex, rows: Complex) -> Complex:
    """Σ coefficient*·row."""
    return total(conj_times(down(coefficients), rows), 0)


@triton.jit
def floor(like: tl.tensor) -> tl.tensor:
    """The energy that counts as zero in the precision of `like`."""
    return tl.full((), DOUBLE_FLOOR if like.dtype == tl.float64 else SINGLE_FLOOR, like.dtype)


@triton.jit
def divide(wanted: tl.tensor, numerator: tl.tensor, denominator: tl.tensor) -> tl.tensor:
    """The quotient where `wanted`, else 0."""
    return tl.where(wanted, numerator / tl.where(wanted, denominator, 1.0), 0.0)


@triton.jit
def ratio(numerator: tl.tensor, denominator: tl.tensor) -> tl.tensor:
    """The quotient, or 0 where the non-negative denominator is as good as zero."""
    return divide(~(denominator <= floor(denominator)), numerator, denominator)


@triton.jit
def root(x: tl.tensor) -> tl.tensor:
    """√x, or 0 where x is as good as zero."""
    return tl.sqrt(tl.where(x <= floor(x), 0.0, x))


@triton.jit
def sign(x: tl.tensor) -> tl.tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


@triton.jit
def unit_scale(vector: Complex) -> tl.tensor:
    """The factor that gives `vector` unit norm, or 1 where it is as good as zero."""
    size = overlap(vector, vector)
    return 1.0 / tl.sqrt(tl.where(size <= floor(size), 1.0, size))


@triton.jit
def load_complex(pointer: tl.tensor, mask: tl.tensor) -> Complex:
    return Complex(tl.load(pointer, mask, 0.0), tl.load(pointer + 1, mask, 0.0))


@triton.jit
def store_complex(pointer: tl.tensor, z: Complex, mask: tl.tensor) -> None:
    tl.store(pointer, z.re, mask)
    tl.store(pointer + 1, z.im, mask)
