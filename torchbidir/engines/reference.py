"""The reference engine: a step in a Python loop. Every kernel is held to it."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Named = dict[str, Tensor]
Carried = TypeVar("Carried")

_GATHER_EVERY = 256


def run(
    step: Callable[[Carried, Named], tuple[Carried, Named]],
    state: Carried,
    inputs: Named,
    constants: Named,
    length: int,
) -> tuple[Carried, Named]:
    """Call `state, outputs = step(state, given)` for each symbol, and return the outputs as [B, T, ...].

    `given` holds the `constants`, and that symbol of each of `inputs` [B or 1, up to T, ...] that has it.
    """
    # One unbind has one backward pass; indexing each symbol would have T, each of full size.
    columns = {name: value.unbind(1) for name, value in inputs.items()}
    latest: list[Named] = []
    parts: list[Named] = []
    for time in range(length):
        now = {name: column[time] for name, column in columns.items() if time < len(column)}
        state, outputs = step(state, {**constants, **now})
        latest.append(outputs)
        # A tensor per symbol costs far more than its numbers, so they are gathered as they come.
        if len(latest) == _GATHER_EVERY or time == length - 1:
            parts.append(_along_time(torch.stack, latest))
            latest = []
    return state, _along_time(torch.cat, parts)


def _along_time(combine: Callable[..., Any], pieces: list[Named]) -> Named:
    return {name: combine([piece[name] for piece in pieces], 1) for name in pieces[0]}
