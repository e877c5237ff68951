"""The range of a hyperparameter, and the unconstrained number that an optimiser moves in its place."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbidir import checks

# sigmoid(±_EDGE) is 0 or 1 to double precision, so the ends of a range have finite raw values.
_EDGE = 40.0


@dataclass(frozen=True)
class Range:
    """Values from `low` to `high`: single numbers, or vectors of `size` numbers.

    `scale` maps a raw number into the range: "log" (exp), "logit" (a stretched sigmoid), "linear", or
    "simplex" (softmax, for weights that sum to 1).
    """

    name: str
    low: float
    high: float
    scale: str
    size: int | None = None

    def __post_init__(self) -> None:
        checks.choice("scale", self.scale, ("log", "logit", "linear", "simplex"))
        if not -math.inf < self.low < self.high < math.inf or (self.scale == "log" and self.low <= 0):
            raise ValueError(f"{self.name} needs finite limits low < high, both positive on a log scale")

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.size is None else (self.size,)

    def natural(self, raw: Tensor) -> Tensor:
        if self.scale == "simplex":
            return raw.softmax(-1)
        if self.scale == "logit":
            return self.low + (self.high - self.low) * raw.sigmoid()
        if self.scale == "log":
            return raw.clamp(math.log(self.low), math.log(self.high)).exp()
        return raw.clamp(self.low, self.high)

    def raw(self, natural: Tensor) -> Tensor:
        if self.scale == "simplex":
            return natural.log().clamp(min=-_EDGE)
        if self.scale == "logit":
            return ((natural - self.low) / (self.high - self.low)).logit().clamp(-_EDGE, _EDGE)
        return natural.log() if self.scale == "log" else natural.clone()

    def checked(self, value: Any) -> Tensor:
        """`value` in double precision, if it is one value of this range or a list of them."""
        numbers = checks.real_numbers(self.name, value)
        if self.size is None and numbers.ndim == 2 and numbers.shape[1] == 1:
            numbers = numbers[:, 0]
        if self.shape not in (numbers.shape, numbers.shape[1:]) or not numbers.numel():
            one = "a number" if self.size is None else f"{self.size} numbers"
            raise ValueError(
                f"{self.name} must be {one}, or that for each packet, got shape {list(numbers.shape)}; "
                "for values that change with time use a Schedule"
            )
        # Single precision rounds the ends of a range to just outside it.
        slack = 1e-7 * abs(self.low), 1e-7 * abs(self.high)
        outside = numbers[~((numbers >= self.low - slack[0]) & (numbers <= self.high + slack[1]))]
        if len(outside):
            raise ValueError(f"{self.name} must be {checks.span(self.low, self.high)}, got {outside[0]:g}")
        if self.scale == "simplex" and ((numbers.sum(-1) - 1).abs() > 0.02).any():
            raise ValueError(f"{self.name} must sum to 1, got {numbers.tolist()}")
        return numbers.clamp(self.low, self.high)

    def parameter(self, value: Any) -> torch.nn.Parameter:
        return torch.nn.Parameter(self.raw(self.checked(value)))


def readable(values: Tensor) -> Any:
    """A float or nested lists, without the last digits that a trip through the raw value disturbs."""

    def rounded(item: Any) -> Any:
        return [rounded(part) for part in item] if isinstance(item, list) else float(f"{item:.14g}")

    return rounded(values.detach().tolist())
