"""Backpropagation that stops every so many symbols, in each receiver that a module holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torchbidir.receivers import Receiver
from torchbidir.receivers.state import Output

Call = tuple[tuple[Any, ...], dict[str, Any]]
_ALONG_TIME = ("received", "pilots", "desired", "channel")


def has_recursion(module: nn.Module) -> bool:
    return any(isinstance(part, Receiver) for part in module.modules())


def _outermost(module: nn.Module) -> Iterator[tuple[nn.Module, str, Receiver]]:
    """Each receiver that is not part of another, with its parent and its name there."""
    for name, child in module._modules.items():
        if isinstance(child, Receiver):
            yield module, name, child
        elif child is not None:
            yield from _outermost(child)


@contextmanager
def truncated(module: nn.Module, length: int | None, recompute: bool) -> Iterator[nn.Module]:
    """Yield `module` with each receiver in it run in stretches of `length` symbols, if there is a length.

    The cut is made inside the module, so that the layers around a receiver still see whole packets. With
    `recompute`, the backward pass runs each stretch again, and memory does not grow with their number.
    """
    if length is None:
        yield module
    elif isinstance(module, Receiver):
        yield _InStretches(module, length, recompute)
    else:
        places = list(_outermost(module))
        try:
            for parent, name, receiver in places:
                setattr(parent, name, _InStretches(receiver, length, recompute))
            yield module
        finally:
            for parent, name, receiver in places:
                setattr(parent, name, receiver)


class _InStretches(nn.Module):
    """Takes a receiver's place, and detaches its state every `length` symbols."""

    def __init__(self, receiver: Receiver, length: int, recompute: bool) -> None:
        super().__init__()
        self._receiver = receiver
        run = partial(checkpoint, receiver, use_reentrant=False) if recompute else receiver
        self.forward = wraps(receiver.forward)(partial(_in_stretches, run, length))

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name == "_receiver" else getattr(self._receiver, name)


def _in_stretches(run: Callable[..., Output], length: int, /, *args: Any, **kwargs: Any) -> Output:
    outs: list[Output] = []
    for start in range(0, max(1, (args[0] if args else kwargs["received"]).shape[1]), length):
        positional, named = _during(slice(start, start + length), args, kwargs)
        outs.append(run(*positional, **named | ({"state": outs[-1].state.detach()} if outs else {})))
    soft, data = (torch.cat([getattr(out, name) for out in outs], 1) for name in ("soft", "data"))
    history = {name: torch.cat([out.history[name] for out in outs], 1) for name in outs[0].history}
    return Output(soft, data, outs[-1].state, history)


def _during(stretch: slice, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    def part(name: str, value: Any) -> Any:
        if name not in _ALONG_TIME or value is None:
            return value
        return value[..., stretch] if name in ("pilots", "desired") else value[:, stretch]

    positional = (*map(part, ("received", "pilots"), args), *args[2:])
    return positional, {name: part(name, value) for name, value in kwargs.items()}
