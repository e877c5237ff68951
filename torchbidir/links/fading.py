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
_CPU_TABLE = 2**17  # phasors worked on at once on a CPU, so that they stay in its cache


def scatter(source: Source, rate: Tensor, *shape: int) -> tuple[Tensor, Tensor]:
    """Draw each scatterer's phase step per symbol and first phase, both int32 of `shape` [B,…,S]."""
    angle, phase = source.uniform(2, *shape)
    doppler = rate.view(-1, *[1] * (len(shape) - 1)) * torch.cos(2 * math.pi * angle)
    return (doppler * TURN).long().int(), (phase * TURN).long().int()


def superpose(step: Tensor, phase: Tensor, symbols: int, dtype: torch.dtype) -> Tensor:
    """Sum the scatterers [B,…,S] into complex gains [B,…,T] of unit mean power."""
    *shape, scatterers = step.shape
    width = math.isqrt(symbols - 1) + 1
    blocks = -(-symbols // width)
    step, phase = step.reshape(-1, 1, scatterers), phase.reshape(-1, 1, scatterers)
    places = torch.arange(width, device=step.device, dtype=torch.int32)[:, None]
    starts = places[:blocks] * width
    gains = torch.empty(len(step), blocks, width, device=step.device, dtype=dtype)
    rows = max(1, _CPU_TABLE // (width * scatterers)) if step.is_cpu else len(step)
    for steps, phases, out in zip(step.split(rows), phase.split(rows), gains.split(rows), strict=True):
        coarse, fine = _phasor(phases + steps * starts, dtype), _phasor(steps * places, dtype)
        out.baddbmm_(coarse, fine.mT, beta=0, alpha=scatterers**-0.5)
    return gains.view(*shape, -1)[..., :symbols]


def clarke(source: Source, rate: Tensor, *shape: int, symbols: int, scatterers: int) -> Tensor:
    """Draw independent fading gains [*shape, T] at the `rate` [B] of each packet."""
    return superpose(*scatter(source, rate, *shape, scatterers), symbols, source.complex)


def _phasor(phase: Tensor, dtype: torch.dtype) -> Tensor:
    angle = phase.to(dtype.to_real()).mul_(2 * math.pi / TURN)
    return torch.complex(angle.cos(), angle.sin())
