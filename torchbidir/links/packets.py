"""What a link returns."""

from typing import NamedTuple

from torch import Tensor

from torchbidir.links.channel import Channel


class Packets(NamedTuple):
    """A batch of B packets of T symbols, seen through rows of M chips.

    Attributes:
        received: [B,T,M] complex.
        symbols: [B,T] that the desired user sent: ±1, or complex of unit modulus for DQPSK.
        data: [B,T] of ±1 that they carry, or [B,T,2] for DQPSK. Symbol 0 of a differential packet
            carries none, and holds +1.
        signature: [B,M] complex: the desired user's unit-norm code, padded with zeros, once for each antenna.
        channel: the true channel, if the link gives it.

    >>> import torchbidir as tb
    >>> tb.Uplink(chips=16).sample(4, symbols=100, seed=0).received.shape
    torch.Size([4, 100, 16])
    """

    received: Tensor
    symbols: Tensor
    data: Tensor
    signature: Tensor
    channel: Channel | None = None
