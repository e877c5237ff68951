"""From data bits to transmitted symbols."""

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


def quadrature(bits: Tensor) -> Tensor:
    """Map pairs of ±1 [...,2] to (d₀ + j·d₁)/(1 + j), which is exactly 1, j, −1 or −j."""
    first, second = bits.unbind(-1)
    return torch.complex(first + second, second - first) / 2


def modulate(data: Tensor, modulation: str) -> tuple[Tensor, Tensor]:
    """Return the symbols [B,T] that carry `data`, and the data that they carry.

    Symbol 0 of a differential packet is the reference +1, so its data is replaced by +1.
    """
    if modulation == "bpsk":
        return data, data
    data = torch.cat([torch.ones_like(data[:, :1]), data[:, 1:]], 1)
    return (quadrature(data) if modulation == "dqpsk" else data).cumprod(1), data
