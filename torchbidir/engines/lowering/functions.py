"""Elementwise functions, from the graph's few primitives. Series are long enough for double precision."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torchbidir.engines.lowering import graph
from torchbidir.engines.lowering.arrays import larger
from torchbidir.engines.lowering.values import Value, apply, rectangular, value, where

# Below this, exp(x) − 1 loses digits, and a short series takes over.
_SMALL = 0.03


def _primitive(name: str) -> Callable[[Any], Value]:
    return partial(apply, partial(graph.function, name))


floor, nearest, sin, cos, erf = map(_primitive, ("floor", "round", "sin", "cos", "erf"))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = value(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def maximum(a: Any, b: Any) -> Value:
    return apply(larger, a, b)


def minimum(a: Any, b: Any) -> Value:
    return -maximum(-value(a), -value(b))


def clamp(x: Value, low: Any = None, high: Any = None) -> Value:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def trunc(x: Value) -> Value:
    return where(x < 0, -floor(-x), floor(x))


def sign(x: Value) -> Value:
    if x.im is None:
        return where(x > 0, 1, where(x < 0, -1, 0))
    return where(x.truth(), x / abs(x), 0)


def divide(a: Value, b: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode is None:
        return a / b
    # `/` may multiply by a reciprocal, whose rounding would turn 49 // 49 into 0.
    quotient = apply(lambda x, y: graph.node("div", graph.real(x), graph.real(y)), a, b)
    return floor(quotient) if rounding_mode == "floor" else trunc(quotient)


def polar(size: Any, angle: Value) -> Value:
    return rectangular(cos(angle), sin(angle)) * size


def exp(x: Value) -> Value:
    return _primitive("exp")(x) if x.im is None else polar(exp(x.real), x.imag)


def log(x: Any) -> Value:
    return _primitive("log")(x)


def sqrt(x: Any) -> Value:
    return _primitive("sqrt")(x)


def expm1(x: Value) -> Value:
    series = x * _polynomial(x, [1 / math.factorial(n) for n in range(1, 9)])
    return where(abs(x) < _SMALL, series, exp(x) - 1)


def log1p(x: Value) -> Value:
    rounded = 1 + x
    # The last factor puts back what rounding 1 + x took away.
    return where(rounded.equals(1) | x.equals(math.inf), x, log(rounded) * (x / (rounded - 1)))


def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    series = x * _polynomial(x * x, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835])
    return where(abs(x) < _SMALL, series, 1 - 2 / (1 + exp(2 * x)))


def softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(beta * x > threshold, x, log1p(exp(beta * x)) / beta)


def log_sigmoid(x: Value) -> Value:
    return minimum(x, 0) - log1p(exp(-abs(x)))


def atan2(y: Value, x: Any) -> Value:
    x = value(x)
    steep = abs(y) > abs(x)
    slope = where(x | y, where(steep, abs(x), abs(y)) / where(steep, abs(y), abs(x)), 0)
    for _ in range(2):
        slope = slope / (1 + sqrt(1 + slope * slope))  # halves the angle
    angle = 4 * slope * _polynomial(slope * slope, [(-1) ** n / (2 * n + 1) for n in range(11)])
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, -angle, angle)


def power(base: Any, exponent: Any) -> Value:
    if not isinstance(exponent, Value) and exponent.imag == 0 and 2 * exponent.real % 1 == 0:
        return _half_integer_power(base, exponent.real)
    base, exponent = value(base), value(exponent)
    size = where(exponent.equals(0), 1, exp(exponent * log(abs(base))))
    odd = ~floor(exponent / 2).equals(exponent / 2)
    return where(base < 0, where(floor(exponent).equals(exponent), where(odd, -size, size), math.nan), size)


def _half_integer_power(base: Value, exponent: float) -> Value:
    if exponent < 0:
        return 1 / _half_integer_power(base, -exponent)
    if exponent % 1:
        return sqrt(base) * _half_integer_power(base, exponent - 0.5)
    if exponent == 0:
        return value(1)
    half = _half_integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return scale * where(x > 0, x, alpha * expm1(input_scale * x))


def elu_slope(alpha: float, scale: float, input_scale: float, is_result: bool, x: Value) -> Value:
    falling = x + alpha * scale if is_result else alpha * scale * exp(input_scale * x)
    return where(x > 0, scale, input_scale * falling)


def normal_cdf(x: Value, approximate: str) -> tuple[Value, Value]:
    """What GELU multiplies by, and its slope."""
    if approximate == "none":
        return 0.5 + 0.5 * erf(x * math.sqrt(0.5)), exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    gain = math.sqrt(2 / math.pi)
    bent = tanh(gain * x * (1 + 0.044715 * x * x))
    return 0.5 + 0.5 * bent, 0.5 * gain * (1 - bent * bent) * (1 + 3 * 0.044715 * x * x)


def gelu_slope(x: Value, approximate: str) -> Value:
    share, slope = normal_cdf(x, approximate)
    return share + x * slope


def finite(x: Value, nan: float | None = None, high: float | None = None, low: float | None = None) -> Value:
    """`torch.nan_to_num`."""
    largest = float(graph.limits.get().max)
    if x.im is not None:
        return rectangular(*[finite(part, nan, high, low) for part in (x.real, x.imag)])
    x = where(x.equals(math.inf), largest if high is None else high, x)
    x = where(x.equals(-math.inf), -largest if low is None else low, x)
    return where(x.equals(x), x, nan or 0)
