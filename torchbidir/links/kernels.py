"""The simulator's two inner loops for the CPU, written so that the compiler vectorises them.

PyTorch's own normal generator runs on one thread and would take longer than all the rest of a draw.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numba import njit
from numpy import float32, int32, uint32
from torch import Tensor

from torchbidir.native.caching import compiled
from torchbidir.native.threads import share_out

_BLOCK = 64  # symbols that share one table of phasors
_RUN = 256  # random words drawn at a time: two short loops overlap better than one long one
_RADIANS = float32(2 * math.pi / 2**32)
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_inline = njit(forceinline=True, **_OPTIONS)


def _kernel(signature: str, what: str) -> Callable[[Callable[..., None]], Any]:
    return lambda function: compiled(function, signature, what, **_OPTIONS)


def gaussian(keys: Tensor, count: int) -> Tensor:
    """Return `count` circular Gaussian values of unit variance for each pair of int32 `keys` [R,2]."""
    out = np.empty((len(keys), 2 * count), np.float32)
    share_out(partial(_gaussian, keys.numpy().view(np.uint32), out), len(keys))
    return torch.from_numpy(out.view(np.complex64))


def superpose(step: Tensor, phase: Tensor, symbols: int) -> Tensor:
    """Sum the scatterers [R,S] into gains [R,T], as `fading.superpose` does."""
    out = np.empty((len(step), 2 * symbols), np.float32)
    share_out(partial(_superpose, step.numpy(), phase.numpy(), out), len(step))
    return torch.from_numpy(out.view(np.complex64))


@_inline
def _mix(x: uint32, y: uint32, rotation: int) -> tuple[uint32, uint32]:
    x = uint32(x + y)
    return x, uint32(x ^ uint32(y << rotation) ^ (y >> (32 - rotation)))


@_inline
def threefry(first: uint32, second: uint32, counter: uint32) -> tuple[uint32, uint32]:
    """Return the 64 random bits that Threefry-2x32, of 20 rounds, gives for a key and a counter."""
    third = uint32(first ^ second ^ 0x1BD11BDA)
    x, y = uint32(counter + first), second
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x, y = _mix(x, y, rotation)
        first, second, third = second, third, first
        x, y = uint32(x + first), uint32(y + second + group)
    return x, y


@_inline
def phasor(phase: uint32) -> tuple[float32, float32]:
    """Return the cosine and sine of `phase` in 2⁻³² of a turn, by Taylor series about the nearest quarter."""
    quarter = uint32(phase + 2**29) >> 30
    x = float32(int32(phase - (quarter << 30))) * _RADIANS
    u = x * x
    cos = float32(1) + u * (
        float32(-1 / 2) + u * (float32(1 / 24) + u * (float32(-1 / 720) + u * float32(1 / 40320)))
    )
    sin = x + x * u * (
        float32(-1 / 6) + u * (float32(1 / 120) + u * (float32(-1 / 5040) + u * float32(1 / 362880)))
    )
    cos, sin = (-sin, cos) if quarter & 1 else (cos, sin)
    return (-cos, -sin) if quarter & 2 else (cos, sin)


@_inline
def exponential(bits: uint32) -> float32:
    """Return −ln u for the uniform u that 32 random `bits` stand for."""
    pattern = np.float32(float32(int32(bits >> 1)) + float32(0.5)).view(np.int32)
    # u = m·2^exponent with m from √½ to √2, where the series of ln m = 2·atanh(z) is short.
    exponent = int32(pattern - 0x3F3504F3) >> 23
    mantissa = np.int32(pattern - (exponent << 23)).view(np.float32)
    z = (mantissa - float32(1)) / (mantissa + float32(1))
    u = z * z
    series = z * (float32(2) + u * (float32(2 / 3) + u * (float32(2 / 5) + u * float32(2 / 7))))
    return float32(int32(31 - exponent)) * float32(math.log(2)) - series


@_kernel("void(uint32[:, ::1], float32[:, ::1], intp, intp)", "the simulator's noise kernel")
def _gaussian(keys: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    power, phase = np.empty(_RUN, uint32), np.empty(_RUN, uint32)
    for row in range(start, stop):
        first, second = keys[row, 0], keys[row, 1]
        for offset in range(0, out.shape[1] // 2, _RUN):
            values = out[row, 2 * offset : 2 * (offset + _RUN)]
            for i in range(_RUN):
                power[i], phase[i] = threefry(first, second, uint32(offset + i))
            for i in range(len(values) // 2):
                radius = np.sqrt(exponential(power[i]))
                cos, sin = phasor(phase[i])
                values[2 * i], values[2 * i + 1] = radius * cos, radius * sin


@_kernel("void(int32[:, ::1], int32[:, ::1], float32[:, ::1], intp, intp)", "the simulator's fading kernel")
def _superpose(step: np.ndarray, phase: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    scatterers, symbols = step.shape[1], out.shape[1] // 2
    scale = float32(scatterers**-0.5)
    table, total = np.empty((scatterers, 2, _BLOCK), np.float32), np.empty((2, _BLOCK), np.float32)
    lead = np.empty((2, scatterers), np.float32)
    for row in range(start, stop):
        for s in range(scatterers):
            turn = step[row, s]
            for p in range(_BLOCK):
                table[s, 0, p], table[s, 1, p] = phasor(uint32(turn * p))
        for first in range(0, symbols, _BLOCK):
            for s in range(scatterers):
                lead[0, s], lead[1, s] = phasor(uint32(phase[row, s] + step[row, s] * first))
            total[:] = 0
            for s in range(scatterers):
                cos, sin = lead[0, s], lead[1, s]
                for p in range(_BLOCK):
                    real, imag = table[s, 0, p], table[s, 1, p]
                    total[0, p] = total[0, p] + cos * real - sin * imag
                    total[1, p] = total[1, p] + sin * real + cos * imag
            gains = out[row, 2 * first :]
            for p in range(min(_BLOCK, symbols - first)):
                gains[2 * p], gains[2 * p + 1] = scale * total[0, p], scale * total[1, p]
