"""A receiver's learnable constant, which stays in range whatever an optimiser does."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchbidir.receivers.ranges import Range, readable
from torchbidir.receivers.sources import Context, Source

Value = float | Sequence[Any] | Tensor | nn.Module
"""A constant, a value per packet, a `Schedule`, a `Controller` or any module that takes a `Context`."""


class Hyperparameter(nn.Module):
    """A value from `low` to `high`, learned through an unconstrained parameter `raw`.

    Args:
        name: What error messages call it.
        value: A number; a number per packet [B]; a `Schedule`; a `Controller`; or your own module, which maps
            a `Context` to [B or 1, t or 1], or to [B], and is clamped to the range. A tensor that requires a
            gradient is used as it is, so that the gradient reaches it.
        low, high: The closed range.
        scale: How `raw` maps to the value: "log", "logit", "linear" or "simplex".
        size: For a vector, its length; every shape above then gains a last axis.
        at_start: Whether the value only sets the initial state.

    >>> import torchbidir as tb
    >>> momentum = tb.Hyperparameter("momentum", 0.9, 0, 1)
    >>> float(momentum)
    0.9
    """

    source: nn.Module | None
    given: Tensor | None

    def __init__(
        self,
        name: str,
        value: Value,
        low: float,
        high: float,
        scale: str = "logit",
        *,
        size: int | None = None,
        at_start: bool = False,
    ) -> None:
        super().__init__()
        self.range, self.at_start = Range(name, low, high, scale, size), at_start
        if isinstance(value, Hyperparameter):
            value = value.as_setting()
        if isinstance(value, Source):
            value = value.within(self.range)
        self.source = value if isinstance(value, nn.Module) else None
        if isinstance(value, nn.Parameter):
            self.range.checked(value)
            self.given = value
        elif isinstance(value, Tensor) and value.requires_grad:
            self.range.checked(value)
            self.register_buffer("given", value)
        else:
            self.given = None
            if self.source is None:
                self.raw = self.range.parameter(value)

    @property
    def value(self) -> Tensor:
        """The value in natural units, with its gradient."""
        if self.source is not None:
            raise TypeError(f"{self.range.name} is set by a {type(self.source).__name__}: see its .source")
        if self.given is not None:
            return self.given.clamp(self.range.low, self.range.high)
        return self.range.natural(self.raw)

    @property
    def frozen(self) -> bool:
        return not any(parameter.requires_grad for parameter in self.parameters())

    def __float__(self) -> float:
        return readable(self.value.reshape(()))

    def as_setting(self) -> Any:
        """What would build it again: numbers, or its module."""
        return readable(self.value) if self.source is None else self.source

    def extra_repr(self) -> str:
        shown = [] if self.source is not None or self.value.is_meta else [str(self.as_setting())]
        return ", ".join(shown + ["frozen"] * self.frozen)

    def forward(self, context: Context) -> Tensor:
        """The values for the symbols of `context`: [B or 1, t or 1], and a last axis for a vector."""
        limits = self.range
        value = self.value if self.source is None else self.source(context)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"the module that sets {limits.name} must return a real tensor")
        batch, length = context.received.shape[:2]
        axes = value.ndim - len(limits.shape)
        packets, symbols, *_ = (*value.shape[: max(axes, 0)], 1, 1)
        fits = 0 <= axes <= 2 and value.shape[axes:] == limits.shape
        if not fits or packets not in (1, batch) or symbols not in (1, length):
            raise ValueError(
                f"{limits.name} has shape {list(value.shape)}, but for {batch} packets of {length} symbols "
                f"it must be {[*limits.shape]}, {[batch, *limits.shape]} or {[batch, length, *limits.shape]}"
            )
        value = value.reshape(packets, symbols, *limits.shape).to(context.time.dtype)
        ours = self.source is None or isinstance(self.source, Source)
        return value if ours else value.clamp(limits.low, limits.high)
