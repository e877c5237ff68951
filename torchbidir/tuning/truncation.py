"""Backpropagation that stops every so many symbols, in each receiver that a module holds."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torchbidir.receivers import Receiver
from torchbidir.receivers.state import Output

Call = tuple[tuple[Any, ...], dict[str, Any]]
_ALONG_TIME = ("received", "pilots", "desired", "channel")


def recursions(module: nn.Module) -> list[Receiver]:
    """The outermost receivers in a module."""
    if isinstance(module, Receiver):
        return [module]
    return list(dict.fromkeys(found for child in module.children() for found in recursions(child)))


@contextmanager
def truncated(module: nn.Module, length: int | None, recompute: bool) -> Iterator[None]:
    """Run each receiver in stretches of `length` symbols, with its state detached between them.

    The cut is made inside the module, so that the layers around a receiver still see whole packets. With
    `recompute`, the backward pass runs each later stretch again, and memory does not grow with their number.
    """
    with ExitStack() as hooks:
        for receiver in recursions(module) if length else []:
            cut = _Stretches(length or 0, recompute)
            hooks.enter_context(receiver.register_forward_pre_hook(cut.first, with_kwargs=True))
            hooks.enter_context(receiver.register_forward_hook(cut.rest, prepend=True))
        yield


class _Stretches:
    """A receiver's call is shortened to its first stretch, and its result is completed with the rest."""

    def __init__(self, length: int, recompute: bool) -> None:
        self.length, self.recompute = length, recompute
        self.later: list[Call] = []

    def first(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        symbols = (args[0] if args else kwargs["received"]).shape[1]
        stretches = [slice(start, start + self.length) for start in range(0, max(1, symbols), self.length)]
        first, *self.later = [_during(stretch, args, kwargs) for stretch in stretches]
        return first

    def rest(self, receiver: nn.Module, _: Any, out: Output) -> Output:
        run = (
            partial(checkpoint, receiver.forward, use_reentrant=False) if self.recompute else receiver.forward
        )
        outs = [out]
        for args, kwargs in self.later:
            outs.append(run(*args, **kwargs | {"state": outs[-1].state.detach()}))
        soft, data = (torch.cat([getattr(part, name) for part in outs], 1) for name in ("soft", "data"))
        history = {name: torch.cat([part.history[name] for part in outs], 1) for name in out.history}
        return Output(soft, data, outs[-1].state, history)


def _during(stretch: slice, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    def part(name: str, value: Any) -> Any:
        if name not in _ALONG_TIME or value is None:
            return value
        return value[..., stretch] if name == "pilots" else value[:, stretch]

    positional = (*map(part, ("received", "pilots"), args), *args[2:])
    return positional, {name: part(name, value) for name, value in kwargs.items()}
