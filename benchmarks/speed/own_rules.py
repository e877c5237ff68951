"""Three rules as a user would write them. `jax_peer` has the same three."""

from typing import Any

import torch
from torch import Tensor, nn

import torchbidir as tb

HIDDEN = 8


def _errors(state: tb.State, pairs: Any) -> Tensor:
    """Each pair's squared error, free of scale."""
    return (pairs.errors * pairs.errors.conj()).real / state.power[:, None]


class VariableStep(tb.BidirectionalNLMS):
    """μ ← 0.9·μ + step_size·mean|e|²/M, within limits."""

    def start(self, first: Tensor, signature: Tensor | None, values: dict[str, Tensor]) -> tb.State:
        state = super().start(first, signature, values)
        return state.replace(extra={"step": torch.full_like(state.power, 0.1)})

    def update(self, state: tb.State, pairs: Any, weights: Tensor, values: dict[str, Tensor]) -> tb.State:
        step = (0.9 * state.extra["step"] + values["step_size"] * _errors(state, pairs).mean(1)).clamp(
            0.01, 0.4
        )
        return (
            super().update(state, pairs, weights, values | {"step_size": step}).replace(extra={"step": step})
        )


class Network(tb.Weighting):
    """One hidden layer turns the errors into weights."""

    def __init__(self) -> None:
        super().__init__()
        self.inner, self.head = nn.Linear(3, HIDDEN), nn.Linear(HIDDEN, 3)

    def weigh(self, state: tb.State, pairs: Any, values: dict[str, Tensor]) -> tuple[Tensor, tb.State]:
        return self.head(self.inner(_errors(state, pairs)).tanh()).softmax(1), state


class GruStep(tb.BidirectionalNLMS):
    """A GRU reads the errors and scales the step."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.cell, self.head = nn.GRUCell(3, HIDDEN), nn.Linear(HIDDEN, 1)

    def start(self, first: Tensor, signature: Tensor | None, values: dict[str, Tensor]) -> tb.State:
        state = super().start(first, signature, values)
        return state.replace(extra={"hidden": state.power.new_zeros(first.shape[0], HIDDEN)})

    def update(self, state: tb.State, pairs: Any, weights: Tensor, values: dict[str, Tensor]) -> tb.State:
        hidden = self.cell(_errors(state, pairs), state.extra["hidden"])
        step = 2 * values["step_size"] * self.head(hidden)[:, 0].sigmoid()
        moved = super().update(state, pairs, weights, values | {"step_size": step})
        return moved.replace(extra={"hidden": hidden})


OWN_RULES = {
    "variable step": VariableStep,
    "MLP weighting": lambda **options: tb.BidirectionalNLMS(weighting=Network(), **options),
    "GRU step": GruStep,
}
