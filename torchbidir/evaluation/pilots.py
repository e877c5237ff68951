"""Where a packet's pilots are, and so which of its bits count."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbidir import checks


@dataclass(frozen=True)
class Pilots:
    """The first `count` symbols of a packet, or with a `period` the first `count` of every `period`.

    >>> frames = Pilots(2, period=4)
    >>> frames.known(-torch.ones(1, 7, dtype=torch.int)).tolist(), frames.counted(7).int().tolist()
    ([[-1, -1, 0, 0, -1, -1, 0]], [0, 0, 1, 1, 0, 0, 1])
    """

    count: int
    period: int | None = None

    def __post_init__(self) -> None:
        checks.integer("pilots", self.count, 0)
        if self.period is not None and checks.integer("pilot_period", self.period, 1) <= self.count:
            raise ValueError(
                f"pilot_period ({self.period}) must be more than pilots ({self.count}), which come at the "
                "start of every period; lower pilots"
            )

    def known(self, symbols: Tensor) -> Tensor | None:
        """Return what a receiver is told of the `symbols` [B,T] sent: [B,n] with 0 where it is not."""
        if not self.count:
            return None
        if self.period is None:
            return symbols[:, : self.count]
        return torch.where(self._is_pilot(symbols.shape[1], symbols.device), symbols, 0)

    def first_counted(self, start: int | None = None) -> int:
        """Return `start`, or by default the first symbol that is neither a pilot nor the reference."""
        return max(self.count, 1) if start is None else start

    def counted(self, symbols: int, start: int | None = None, device: torch.device | None = None) -> Tensor:
        """Return the mask [T] of the symbols whose bits count: those from `start` on, but recurring pilots.

        Without a period, a `start` within the pilots does count them, to show the errors of training.
        """
        late = torch.arange(symbols, device=device) >= self.first_counted(start)
        return late if self.period is None else late & ~self._is_pilot(symbols, device)

    def _is_pilot(self, symbols: int, device: torch.device | None) -> Tensor:
        return torch.arange(symbols, device=device) % (self.period or symbols) < self.count
