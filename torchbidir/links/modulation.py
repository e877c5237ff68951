"""From data bits to transmitted symbols."""

import math

import torch
from torch import Tensor

from torchbidir import checks

MODULATIONS = ("dbpsk", "bpsk", "dqpsk")


def check_data(data: Tensor, modulation: str, batch: int, symbols: int) -> None:
    """Raise unless `data` holds ±1 for every bit of `batch` packets."""
    shape = (batch, symbols, 2) if modulation == "dqpsk" else (batch, symbols)
    if checks.tensor("data", data).shape != shape:
        raise ValueError(f"data must have shape {list(shape)} for {modulation}, got {list(data.shape)}")
    if data.is_complex() or not data.dtype.is_signed or (data.is_cpu and not (data.abs() == 1).all()):
        raise ValueError("data must be real and hold only +1 and -1; map bits 0/1 with 1 - 2 * bits")


def ebn0_db(snr_db: float, modulation: str) -> float:
    """Return Eb/N0 for an SNR that is per symbol, both in dB."""
    return snr_db - (10 * math.log10(2) if modulation == "dqpsk" else 0)


def quadrature(bits: Tensor) -> Tensor:
    """Map pairs of ±1 [...,2] to (d₀ + j·d₁)/(1 + j), which is exactly 1, j, −1 or −j."""
    first, second = bits.unbind(-1)
    return torch.complex(first + second, second - first) / 2


def modulate(data: Tensor, modulation: str, previous: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the symbols [B,T] that carry `data`, and the data that they carry.

    Differential symbols go on from the `previous` one [B,1]. Without it symbol 0 is the reference +1, so its
    data is replaced by +1.
    """
    if modulation == "bpsk":
        return data, data
    if previous is None:
        data = torch.cat([torch.ones_like(data[:, :1]), data[:, 1:]], 1)
    symbols = (quadrature(data) if modulation == "dqpsk" else data).cumprod(1)
    return symbols if previous is None else symbols * previous.to(symbols.dtype), data
