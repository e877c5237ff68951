"""What a link returns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Channel:
    """The true channel of a batch of packets, which `tb.sinr` and `tb.KnownChannelMMSE` need.

    Attributes:
        codes: [B,K,N] complex spreading codes of unit norm. User 0 is the desired one.
        gains: [B,T,K,L] complex gain of each user's paths, amplitudes included. Path l is l chips late.
        noise_variance: [B,T] per complex chip.
    """

    codes: Tensor
    gains: Tensor
    noise_variance: Tensor

    def delayed_codes(self) -> Tensor:
        """Return each code as it arrives over each path, [B,K,L,M] with M = N + L − 1."""
        paths = self.gains.shape[-1]
        return torch.stack([pad(self.codes, (delay, paths - 1 - delay)) for delay in range(paths)], 2)


class Packets(NamedTuple):
    """A batch of B packets of T symbols, seen through windows of M chips.

    Attributes:
        received: [B,T,M] complex.
        symbols: [B,T] that the desired user sent: ±1, or complex of unit modulus for DQPSK.
        data: [B,T] of ±1 that they carry, or [B,T,2] for DQPSK. Symbol 0 of a differential packet
            carries none, and holds +1.
        signature: [B,M] complex: the desired user's unit-norm code, padded with zeros.
        channel: the true channel.
    """

    received: Tensor
    symbols: Tensor
    data: Tensor
    signature: Tensor
    channel: Channel
