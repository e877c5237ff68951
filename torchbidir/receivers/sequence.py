"""A receiver's step over many symbols, on whichever engine serves."""

from torch import Tensor

from torchbidir.engines import reference
from torchbidir.receivers.state import State
from torchbidir.receivers.step import Recursion, Values

ENGINES = ("auto", "reference", "numba", "triton")


def engine_for(receiver: Recursion, received: Tensor) -> str:
    """The engine that a call on `received` takes."""
    return "reference"


def run(
    receiver: Recursion,
    state: State,
    received: Tensor,
    pilots: Tensor,
    values: Values,
    record: tuple[str, ...],
) -> tuple[dict[str, Tensor], State]:
    """Return the soft output and the histories in `record`, each [B, T, ...], and the final state.

    `pilots` [B, up to T] is 0 where a symbol is not known. Each of `values` is [B or 1, T or 1, ...].
    """
    return reference.run(receiver.step, state, received, pilots, values, record)


def run_empty(
    receiver: Recursion, state: State, silence: Tensor, values: Values, record: tuple[str, ...]
) -> dict[str, Tensor]:
    """The results of one step on `silence` [B, 1, M], which need no kernel."""
    return reference.run(receiver.step, state, silence, silence[:, :0, 0], values, record)[0]
