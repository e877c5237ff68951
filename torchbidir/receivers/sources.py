"""Learned hyperparameters that change along a packet: by the clock, or by what the receiver sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbidir import checks
from torchbidir.receivers.arithmetic import energy, unit_scale
from torchbidir.receivers.component import Component
from torchbidir.receivers.ranges import Range, readable

MAX_SYMBOLS_REMEMBERED = 100_000
_STATISTICS = 5


@dataclass(frozen=True)
class Context:
    """What a module that sets a hyperparameter is called with, for the next t symbols.

    Attributes:
        time: [t], their positions in the stream.
        received: [B, t, M], their chips.
        outputs: [B, memory], oldest first: the filter outputs before this block with the symbols taken
            off, which estimate the channel, and 0 before the stream began. Only a module with the attributes
            `interval` and `memory` gets any; its blocks start at the multiples of `interval`.
    """

    time: Tensor
    received: Tensor
    outputs: Tensor


class Source(Component):
    """A module of ours that sets a hyperparameter. It learns its range when it is given to one."""

    range: Range

    def within(self, limits: Range) -> Self:
        """This source for a hyperparameter of that range, or a copy if it already serves another."""
        if not hasattr(self, "range"):
            self._parametrize(limits)
            self.range = limits
        return self if self.range == limits else self.replace().within(limits)

    def _parametrize(self, limits: Range) -> None:
        raise NotImplementedError


class Schedule(Source):
    """A hyperparameter that follows straight lines between learnable values, and then holds the last.

    Args:
        values: The value at each knot, in natural units.
        times: The knots, in symbols from the start of the stream, rising.

    >>> import torchbidir as tb
    >>> receiver = tb.BidirectionalNLMS(step_size=tb.Schedule([0.5, 0.2, 0.1], times=[0, 50, 200]))
    >>> receiver.step_size.source.settings()
    {'values': [0.5, 0.2, 0.1], 'times': [0, 50, 200]}
    """

    knots: Tensor

    def __init__(self, values: Sequence[Any] | Tensor, times: Sequence[int]) -> None:
        super().__init__()
        self._given = checks.real_numbers("values", values)
        knots = checks.real_numbers("times", times)
        if knots.ndim != 1 or len(knots) < 2 or self._given.shape[:1] != knots.shape:
            raise ValueError(
                "a Schedule needs at least two times and one of its values for each, got shapes "
                f"{list(knots.shape)} and {list(self._given.shape)}"
            )
        if (knots % 1 != 0).any() or any(not 0 <= a < b < 2**53 for a, b in pairwise(knots.tolist())):
            raise ValueError(f"times must be whole numbers of symbols that rise from 0 or later, got {times}")
        self.times = knots.long().tolist()
        self.register_buffer("knots", knots.long(), persistent=False)

    def _parametrize(self, limits: Range) -> None:
        self.raw = limits.parameter(self._given)
        if self.raw.shape[1:] != limits.shape:
            raise ValueError(f"each value in the Schedule of {limits.name} must be {limits.size} numbers")

    @property
    def values(self) -> Tensor:
        return self.range.natural(self.raw) if hasattr(self, "range") else self._given

    def setting(self, name: str) -> Any:
        return readable(self.values) if name == "values" else super().setting(name)

    def forward(self, context: Context) -> Tensor:
        values = self.values
        time, knots = context.time.to(values.dtype), self.knots.to(values.dtype)
        after = (time[:, None] >= knots[1:-1]).sum(1) + 1
        progress = ((time - knots[after - 1]) / (knots[after] - knots[after - 1])).clamp(0, 1)
        return values[after - 1].lerp(values[after], progress.view(-1, *[1] * (values.ndim - 1)))[None]


class Controller(Source):
    """A small network that sets a hyperparameter for each block from the receiver's running statistics.

    It reads five numbers that are free of scale: the energy in the first, second and third differences of
    the recent channel estimates (they tell the fading rate and the noise), the share of their energy in the
    last block (a fade), and the age of the stream. One tanh layer turns them into an offset on the
    hyperparameter's raw scale. Untrained, it gives `initial` throughout.

    Args:
        initial: The value before training, in natural units.
        hidden: Units in the hidden layer.
        interval: Symbols in a block.
        memory: Symbols that the statistics cover.
        weights: The trained network, as `settings` gives it.

    >>> import torchbidir as tb
    >>> receiver = tb.BidirectionalNLMS(step_size=tb.Controller(0.1))
    >>> packets = tb.Uplink().sample(4, symbols=100, seed=0)
    >>> receiver(packets.received, signature=packets.signature).soft.shape
    torch.Size([4, 100])
    """

    def __init__(
        self,
        initial: float | Sequence[float],
        hidden: int = 8,
        interval: int = 25,
        memory: int = 100,
        weights: Sequence[Sequence[float]] | None = None,
    ) -> None:
        super().__init__()
        self._given = checks.real_numbers("initial", initial)
        self.hidden = checks.integer("hidden", hidden, 1, 1024)
        self.interval = checks.integer("interval", interval, 1, MAX_SYMBOLS_REMEMBERED)
        self.memory = checks.integer("memory", memory, 4, MAX_SYMBOLS_REMEMBERED)
        # A row per hidden unit: its weight on each statistic, its bias, its weight in each output.
        shape = (hidden, _STATISTICS + 1 + self._given.numel())
        if weights is None:
            generator = torch.Generator().manual_seed(0)
            table = 0.5 * torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
            table[:, _STATISTICS + 1 :] = 0
        else:
            table = checks.real_numbers("weights", weights)
        if table.shape != shape or not table.isfinite().all():
            raise ValueError(f"weights must be finite and of shape {list(shape)}, got {list(table.shape)}")
        self.weights = nn.Parameter(table)

    def _parametrize(self, limits: Range) -> None:
        self.raw = limits.parameter(self._given)
        if self.raw.shape != limits.shape:
            raise ValueError(
                f"initial in the Controller of {limits.name} must be one value, not a list of them"
            )

    @property
    def initial(self) -> Tensor:
        return self.range.natural(self.raw) if hasattr(self, "range") else self._given

    def setting(self, name: str) -> Any:
        return readable(self.initial) if name == "initial" else super().setting(name)

    def forward(self, context: Context) -> Tensor:
        inward, bias, outward = self.weights.tensor_split([_STATISTICS, _STATISTICS + 1], 1)
        activity = (self._statistics(context).to(inward.dtype) @ inward.T + bias.T).tanh()
        return self.range.natural(self.raw + (activity @ outward).view(-1, 1, *self.range.shape))

    def _statistics(self, context: Context) -> Tensor:
        channel = context.outputs * unit_scale(context.outputs)
        shares = [energy(channel.diff(n)) for n in (1, 2, 3)] + [energy(channel[:, -self.interval :])]
        block_start = context.time[0] - context.time[0] % self.interval
        youth = (-block_start / self.memory).exp().expand(len(channel))
        # Shares from 1e-4 to 1 map to about -1 to 1.
        return torch.stack([*(1 + (share + 1e-5).log10() / 2 for share in shares), youth], 1)
