"""Operators that combine the elements along an axis."""

import math
from typing import Any

import numpy as np

from torchbidir.engines.lowering.functions import exp, log, power, sqrt
from torchbidir.engines.lowering.values import Value, value, where


def _axes(x: Value, dim: Any) -> list[int]:
    """PyTorch's `dim` as a list: none means all."""
    dims = (dim,) if isinstance(dim, int) else dim or range(x.ndim)
    return sorted({d % x.ndim for d in dims}, reverse=True) if x.ndim else []


def _reduced(op: str, x: Value, dim: Any, keepdim: bool) -> Value:
    axes = _axes(x, dim)
    for axis in axes:
        x = x.planes(lambda plane, axis=axis: plane.reduced(op, axis))  # type: ignore[misc]
    return x if keepdim else x.reshape([n for axis, n in enumerate(x.shape) if axis not in axes])


def _count(x: Value, dim: Any) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


def total(x: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return _reduced("sum", x, dim, keepdim)


def largest(x: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return _reduced("max", x, dim, keepdim)


def some(x: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return total(x.truth(), dim, keepdim) > 0


def mean(x: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return total(x, dim, keepdim) / _count(x, dim)


def variance(x: Value, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Value:
    centred = x - mean(x, dim, True)
    freedom = _count(x, dim) - (1 if correction is None else correction)
    return total((centred * centred.conj()).real, dim, keepdim) / freedom


def norm(x: Value, order: float = 2, dim: Any = None, keepdim: bool = False) -> Value:
    if order == 2:
        return sqrt(total((x * x.conj()).real, dim, keepdim))
    if math.isinf(order):
        return math.copysign(1, order) * largest(math.copysign(1, order) * abs(x), dim, keepdim)
    if order == 0:
        return total(x.truth(), dim, keepdim)
    return power(total(power(abs(x), order), dim, keepdim), 1 / order)


def places(x: Value, dim: int) -> Value:
    """0, 1, 2, … along `dim`, to be broadcast against `x`."""
    return value(np.arange(x.shape[dim]).reshape(-1, *[1] * (x.ndim - 1 - dim % x.ndim)))


def argmax(x: Value, dim: int | None = None, keepdim: bool = False) -> Value:
    """The first of the largest."""
    if dim is None:
        x, dim = x.reshape([-1]), 0
    losers = (x < largest(x, dim, True)) | (x.equals(x) & some(~x.equals(x), dim, True))
    return -largest(-where(losers, x.shape[dim], places(x, dim)), dim, keepdim)


def cumsum(x: Value, dim: int) -> Value:
    x = x.movedim(dim, -1)
    return total(where(value(np.tri(x.shape[-1])), x[..., None, :], 0), -1).movedim(-1, dim)


def sort(x: Value, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Value, Value]:
    """Each element's rank is the number of those that go before it."""
    x = x.movedim(dim, -1)
    other, this = x[..., None, :], x[..., None]
    earlier = value(np.tri(x.shape[-1], k=-1))
    ahead = (other > this) if descending else (other < this)
    rank = total(ahead | (other.equals(this) & earlier), -1)
    chosen = rank[..., None, :].equals(places(x, -1)[:, None])
    values, indices = (total(where(chosen, part, 0), -1).movedim(-1, dim) for part in (other, places(x, -1)))
    return values, indices


def topk(x: Value, k: int, dim: int = -1, largest: bool = True, _: bool = True) -> list[Value]:
    return [part.movedim(dim, 0)[:k].movedim(0, dim) for part in sort(x, dim, largest)]


def softmax(x: Value, dim: int) -> Value:
    shares = exp(x - largest(x, dim, True))
    return shares * (1 / total(shares, dim, True))


def logsumexp(x: Value, dim: Any, keepdim: bool = False) -> Value:
    peak = largest(x, dim, True)
    peak = where(abs(peak) < math.inf, peak, 0)
    result = log(total(exp(x - peak), dim, keepdim))
    return result + peak.reshape(result.shape)


def layer_norm(x: Value, shape: tuple[int, ...], gain: Any, bias: Any, eps: float) -> list[Value]:
    axes = range(-len(shape), 0)
    centre, scale = mean(x, axes, True), 1 / sqrt(variance(x, axes, correction=0, keepdim=True) + eps)
    return [
        (x - centre) * scale * (1 if gain is None else gain) + (0 if bias is None else bias),
        centre,
        scale,
    ]


def layer_norm_backward(
    grad: Value, x: Value, shape: tuple[int, ...], centre: Value, scale: Value, gain: Any, *_: Any
) -> list[Value]:
    axes, others = range(-len(shape), 0), range(x.ndim - len(shape))
    unit, inner = (x - centre) * scale, grad * (1 if gain is None else gain)
    x_grad = scale * (inner - mean(inner, axes, True) - unit * mean(inner * unit, axes, True))
    return [x_grad, *[total(part, others) if others else part for part in (grad * unit, grad)]]
