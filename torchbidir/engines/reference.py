"""The reference engine: a receiver's own `step`, in a Python loop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_GATHER_EVERY = 256


def run(
    step: Callable[..., Any],
    state: Any,
    received: Tensor,
    pilots: Tensor,
    values: dict[str, Tensor],
    record: tuple[str, ...],
) -> tuple[dict[str, Tensor], Any]:
    """Return the soft output and the histories in `record`, each [B, T, ...], and the final state."""
    length = received.shape[1]
    # One unbind has one backward pass; indexing each symbol would have T, each of full size.
    known = pilots.unbind(1)
    columns = {name: value.unbind(1) for name, value in values.items()}
    trace: dict[str, list[Tensor]] = {name: [] for name in ("soft", *record)}
    results: dict[str, list[Tensor]] = {name: [] for name in trace}
    for time, row in enumerate(received.unbind(1)):
        now = {name: column[time % len(column)] for name, column in columns.items()}
        out = step(state, row, known[time] if time < len(known) else None, now)
        state = out.state
        for name, rows in trace.items():
            rows.append(out.soft if name == "soft" else out.history[name])
            # A tensor per symbol costs far more than its numbers, so they are gathered as they come.
            if len(rows) == _GATHER_EVERY or time == length - 1:
                results[name].append(torch.stack(rows, 1))
                rows.clear()
    return {name: torch.cat(parts, 1) for name, parts in results.items()}, state
