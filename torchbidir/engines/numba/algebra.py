"""Guarded scalar functions, and loops over vectors and Hermitian matrices of lanes.

A matrix is its lower triangle, row by row. Its gradient is with respect to those stored numbers.
"""

from torchbidir.engines.numba.jit import inline, routine
from torchbidir.engines.numba.lanes import Lanes, conj, floor, fma, imag, join, overlap, real, sqrt, where
from torchbidir.engines.numba.records import Array


@inline
def reciprocal(x: Lanes) -> Lanes:
    """1/x, or 0 where the non-negative x is as good as zero."""
    return where(x <= floor(x), 0.0, 1.0 / x)


@inline
def root(x: Lanes) -> Lanes:
    return where(x <= floor(x), 0.0, sqrt(x))


@inline
def unit_scale(energy: Lanes) -> Lanes:
    return where(energy <= floor(energy), 1.0, 1.0 / sqrt(energy))


@inline
def sign(x: Lanes) -> Lanes:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, 0.0))


@inline
def sigmoid_slope(x: Lanes) -> Lanes:
    """The logistic function's derivative for |x| up to 40, from a series for exp(−|x|/64)."""
    small, decay = abs(x) * (-1 / 64), 1.0
    for term in range(13, 0, -1):
        decay = fma(small * (1 / term), decay, 1.0)
    for _ in range(6):
        decay = decay * decay
    return decay / ((1.0 + decay) * (1.0 + decay))


@inline
def clear(out: Array, count: int) -> None:
    for m in range(count):
        out[m] = 0.0


@inline
def copy(out: Array, x: Array, count: int) -> None:
    for m in range(count):
        out[m] = x[m]


@inline
def scale(out: Array, a: Lanes, x: Array, count: int) -> None:
    """out = a·x."""
    for m in range(count):
        out[m] = a * x[m]


@inline
def add(out: Array, a: Lanes, x: Array, count: int) -> None:
    """out += a·x."""
    for m in range(count):
        out[m] = fma(a, x[m], out[m])


@inline
def combine(out: Array, a: Lanes, x: Array, b: Lanes, y: Array, count: int) -> None:
    """out = a·x + b·y."""
    for m in range(count):
        out[m] = fma(b, y[m], a * x[m])


@inline
def _term(x: Lanes, y: Lanes, sums: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Add x*·y to an inner product, which is kept as four real sums that do not wait for each other."""
    return fma(real(x), y, sums[0]), fma(imag(x), y, sums[1])


@inline
def _first(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    return real(x) * y, imag(x) * y


@inline
def _total(sums: tuple[Lanes, Lanes]) -> Lanes:
    return sums[0] + join(imag(sums[1]), -real(sums[1]))


@inline
def dot(x: Array, y: Array, count: int) -> Lanes:
    """xᴴy."""
    sums = _first(x[0], y[0])
    for m in range(1, count):
        sums = _term(x[m], y[m], sums)
    return _total(sums)


@inline
def two_dots(x: Array, y: Array, z: Array, count: int) -> tuple[Lanes, Lanes]:
    """xᴴy and xᴴz, in the time of one."""
    first, second = _first(x[0], y[0]), _first(x[0], z[0])
    for m in range(1, count):
        first, second = _term(x[m], y[m], first), _term(x[m], z[m], second)
    return _total(first), _total(second)


@inline
def dot_and_energy(x: Array, y: Array, count: int) -> tuple[Lanes, Lanes]:
    """xᴴy and ‖y‖², in the time of one."""
    sums, energy = _first(x[0], y[0]), overlap(y[0], y[0])
    for m in range(1, count):
        sums, energy = _term(x[m], y[m], sums), energy + overlap(y[m], y[m])
    return _total(sums), energy


@inline
def real_dot(x: Array, y: Array, count: int) -> Lanes:
    """Re(xᴴy). One addition a term is all that the sum waits for."""
    total = 0.0
    for m in range(count):
        total += overlap(x[m], y[m])
    return total


@inline
def triangle(size: int) -> int:
    """The entries of a matrix of that size, which is also where its next row would start."""
    return size * (size + 1) >> 1


@routine
def multiply(out: Array, matrix: Array, x: Array, size: int) -> None:
    """out = A·x. Each entry is read once for both its places, and two rows share each load of x and out."""
    if size & 1:
        out[0] = real(matrix[0]) * x[0]
    for i in range(size & 1, size, 2):
        upper, lower = matrix + triangle(i), matrix + triangle(i + 1)
        a, b = x[i], x[i + 1]
        first = fma(conj(lower[i]), b, real(upper[i]) * a)
        second = fma(lower[i], a, real(lower[i + 1]) * b)
        for j in range(i):
            above, below, element = upper[j], lower[j], x[j]
            first, second = fma(above, element, first), fma(below, element, second)
            out[j] = fma(conj(below), b, fma(conj(above), a, out[j]))
        out[i], out[i + 1] = first, second


@routine
def rank_one(out: Array, a: Lanes, matrix: Array, b: Lanes, x: Array, size: int) -> None:
    """out = a·A + b·x·xᴴ."""
    for i in range(size):
        source, row, left = matrix + triangle(i), out + triangle(i), b * x[i]
        for j in range(i):
            row[j] = fma(left, conj(x[j]), a * source[j])
        row[i] = fma(a, real(source[i]), overlap(left, x[i]))


@routine
def add_form_gradient(grad: Array, weight: Lanes, u: Array, v: Array, size: int) -> None:
    """Add to `grad` the gradient of weight·Re(uᴴAv) with respect to A."""
    for i in range(size):
        row, left, right = grad + triangle(i), weight * u[i], weight * v[i]
        for j in range(i):
            row[j] = fma(left, conj(v[j]), fma(right, conj(u[j]), row[j]))
        row[i] = real(row[i]) + overlap(left, v[i])


@routine
def outer_gradient(out: Array, grad: Array, x: Array, size: int) -> None:
    """The gradient with respect to x, given that with respect to x·xᴴ."""
    multiply(out, grad, x, size)
    for i in range(size):
        out[i] = fma(real(grad[triangle(i) + i]), x[i], out[i])
