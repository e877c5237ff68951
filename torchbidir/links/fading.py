"""Clarke's model of Rayleigh fading.

    h[i] = Σ_s exp(j2π(rate·cos(α_s)·i + φ_s)) / √S

Writing i = qP + p splits each phasor into a factor for the block q and one for the place p in it, so the
sum over scatterers is a matrix product of two tables of about √T rows.

Phases count 2⁻³² of a turn in int32, which wraps round exactly as an angle does. They are as accurate at
symbol 10⁶ as at symbol 0, on devices without float64 too.
"""

import math

import torch
from torch import Tensor

from torchbidir.links.source import Source

TURN = 2**32


def clarke(source: Source, rate: Tensor, *shape: int, symbols: int, scatterers: int) -> Tensor:
    """Draw independent gains [B,*shape,T] of unit mean power, at the fading `rate` [B] of each packet."""
    step, phase = scatter(source, rate.repeat_interleave(math.prod(shape)), scatterers)
    if step.is_cpu:
        from torchbidir.links import kernels  # loads Numba

        gains = kernels.superpose(step, phase, symbols)
    else:
        gains = superpose(step, phase, symbols)
    return gains.unflatten(0, (len(rate), *shape)).to(source.complex)


def scatter(source: Source, rate: Tensor, scatterers: int) -> tuple[Tensor, Tensor]:
    """Draw the scatterers of R paths of `rate` [R]: their phase steps and first phases, int32 [R,S]."""
    angle, phase = source.uniform(2, len(rate), scatterers)
    doppler = rate[:, None] * torch.cos(2 * math.pi * angle)
    return (doppler * TURN).long().int(), (phase * TURN).long().int()


def superpose(step: Tensor, phase: Tensor, symbols: int) -> Tensor:
    """Sum the scatterers [R,S] into complex64 gains [R,T], on any device."""
    width = math.isqrt(symbols - 1) + 1
    places = torch.arange(width, device=step.device, dtype=torch.int32)
    coarse = _phasor(phase[:, None] + step[:, None] * places[:, None] * width)
    fine = _phasor(step[..., None] * places) / math.sqrt(step.shape[1])
    return (coarse @ fine).flatten(1)[:, :symbols]


def _phasor(phase: Tensor) -> Tensor:
    angle = phase.float() * (2 * math.pi / TURN)
    return torch.complex(angle.cos(), angle.sin())
