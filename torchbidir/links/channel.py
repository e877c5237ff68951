"""The true channel of a batch of packets."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbidir.links.source import Continuation

_VALUES_AT_ONCE = {"cpu": 2**18}  # what a cache holds
_VALUES_AT_ONCE_ELSEWHERE = 2**24

Index = slice | tuple[slice, slice]


# Not frozen, since Lightning and Fabric move and cast a batch by assigning to the fields of a copy.
@dataclass(unsafe_hash=True)
class Channel:
    """What `tb.sinr` and `tb.KnownChannelMMSE` know. Slice it like `received`: `channel[:4, 100:200]`.

    Attributes:
        codes: [B,K,N] spreading codes of unit norm, turned by any carrier offset. User 0 is the desired one.
        gains: [B,T,K,A·L] complex gain of each path to each antenna, antenna by antenna, amplitudes
            included, for the symbol sent at each time. Path l is l chips late.
        noise_variance: [B,T] per complex chip.
        before: [B,1,K,A·L] gains of the symbol before the first, or None if there was silence.
        after: the same for the symbol after the last.
        antennas: A.
        continuation: what `sample(after=...)` goes on from. A slice has none.
    """

    codes: Tensor
    gains: Tensor
    noise_variance: Tensor
    before: Tensor | None = None
    after: Tensor | None = None
    antennas: int = 1
    continuation: Continuation | None = field(default=None, repr=False, compare=False)

    @property
    def paths(self) -> int:
        """L."""
        return self.gains.shape[3] // self.antennas

    @property
    def waveforms(self) -> Tensor:
        """What each user sends, chip by chip, for the symbol +1."""
        return self.codes

    @property
    def window(self) -> int:
        """The length of one antenna's part of a row, N + L − 1."""
        return self.codes.shape[2] + self.paths - 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """[B,T,M] of the rows received over it."""
        return self.gains.shape[0], self.gains.shape[1], self.antennas * self.window

    @property
    def lags(self) -> tuple[int, ...]:
        """The lags of the symbols that reach into a window: its own, and with multipath both neighbours."""
        return (0,) if self.paths == 1 else (0, 1, -1)

    def reach(self, lag: int) -> slice:
        """Return the part of a window that the symbol before (`lag` 1) or after (−1) reaches."""
        return slice(self.paths - 1) if lag == 1 else slice(self.codes.shape[2], None)

    def front_end(self, windows: Tensor) -> Tensor:
        """Turn the chips that a symbol's echoes cover into one antenna's part of a row."""
        return windows

    def __getitem__(self, index: Index) -> "Channel":
        packets, symbols = spans(index)
        start, stop, _ = symbols.indices(self.shape[1])
        before = self.gains[:, start - 1 : start] if start else self.before
        after = self.gains[:, stop : stop + 1] if stop < self.shape[1] else self.after
        before, after = (None if edge is None else edge[packets] for edge in (before, after))
        gains, variance = self.gains[packets, symbols], self.noise_variance[packets, symbols]
        return Channel(self.codes[packets], gains, variance, before, after, self.antennas)

    def echoes(self, lag: int = 0) -> Tensor:
        """Return the chips of symbol i − `lag` that each path puts in window i, before the front end."""
        starts = (delay - lag * self.waveforms.shape[2] for delay in range(self.paths))
        return torch.stack([pad(self.waveforms, (start, self.paths - 1 - start)) for start in starts], 2)

    def delayed_codes(self, lag: int = 0) -> Tensor:
        """Return the part of symbol i − `lag`'s codes that each path puts in row i, [B,K,A·L,M]."""
        return self.on_each_antenna(self.front_end(self.echoes(lag)))

    def on_each_antenna(self, windows: Tensor) -> Tensor:
        """Place `windows` […,L,M/A] in each antenna's part of a row in turn, […,A·L,M]."""
        places = [(a * self.window, (self.antennas - 1 - a) * self.window) for a in range(self.antennas)]
        return windows if self.antennas == 1 else torch.cat([pad(windows, place) for place in places], -2)

    def delayed_gains(self, lag: int = 0) -> Tensor:
        """Return the gains of symbol i − `lag` at each i, [B,T,K,A·L], for a lag in `lags`."""
        if lag == 0:
            return self.gains
        edge = self.before if lag == 1 else self.after
        edge = torch.zeros_like(self.gains[:, :1]) if edge is None else edge
        return torch.cat([edge, self.gains[:, :-1]] if lag == 1 else [self.gains[:, 1:], edge], 1)

    def signatures(self, lag: int = 0, users: slice = slice(None)) -> Tensor:
        """Return what each user's symbol i − `lag` adds to row i if it is +1, [B,T,K,M]."""
        gains = self.delayed_gains(lag)[:, :, users]
        return torch.einsum("btkl,bklm->btkm", gains, self.delayed_codes(lag)[:, users].to(gains))

    def piecewise(self, function: Callable[..., Tensor], cost: int, *tensors: Tensor) -> Tensor:
        """Return `function(channel, *tensors)` [B,T,…], computed in pieces so that memory stays bounded.

        `tensors` are [B,T,…] too, and `cost` is about how many values `function` holds for each symbol.
        """
        batch, symbols, _ = self.shape
        length = max(1, _VALUES_AT_ONCE.get(self.gains.device.type, _VALUES_AT_ONCE_ELSEWHERE) // cost)
        group = max(1, length // symbols)
        channels = (
            self[first : first + group, start : start + length]
            for first in range(0, batch, group)
            for start in range(0, symbols, length)
        )
        # The gradient of a split is one concatenation; that of each slice would be as large as the whole.
        pieces = [[piece for some in x.split(group) for piece in some.split(length, 1)] for x in tensors]
        results = [function(*arguments).flatten(0, 1) for arguments in zip(channels, *pieces, strict=True)]
        return torch.cat(results).unflatten(0, (batch, symbols))


def spans(index: Index) -> tuple[slice, slice]:
    """Return the packets and the symbols that `index` selects."""
    both = index if isinstance(index, tuple) else (index, slice(None))
    if len(both) != 2 or not all(isinstance(span, slice) for span in both) or both[1].step not in (None, 1):
        raise TypeError(f"index a channel with a slice of packets and one of successive symbols, got {index}")
    return both
