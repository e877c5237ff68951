"""A module's tensors as arguments of its step, so that a kernel reads their values at every call."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchbidir.engines.program import Unsupported
from torchbidir.engines.reference import Named

CHANGES = "it changes {} in Python, which a kernel cannot; keep it in the state"
_PLAIN = (dict, OrderedDict, set, bool, int, str, type(None))
Holders = dict[str, tuple[dict[str, Any], str]]
Attributes = Callable[[nn.Module], dict[str, Any]]


def holders(module: nn.Module, attributes: Attributes = vars, prefix: str = "self.") -> Holders:
    """Where each parameter, buffer and tensor attribute is kept: a dictionary and its key."""
    found: Holders = {}
    for holder in (module._parameters, module._buffers, attributes(module)):
        # `isinstance` is slow to say no for a tensor, and most attributes are a module's own dictionaries.
        keys = [key for key, x in holder.items() if type(x) not in _PLAIN and isinstance(x, Tensor)]
        found.update({prefix + key: (holder, key) for key in keys})
    for name, child in module._modules.items():
        if child is not None:
            found.update(holders(child, attributes, f"{prefix}{name}."))
    return found


def tensors(module: nn.Module, attributes: Attributes = vars) -> Named:
    found = holders(module, attributes)
    return {name: holder[key] for name, (holder, key) in found.items() if holder[key].numel()}


class Twin:
    """A shallow copy of a module to trace, so that the user's is not changed, nor needed on the CPU."""

    def __init__(self, module: nn.Module) -> None:
        self.module: Any = _copied(module)
        self.holders = holders(self.module)
        self._held: Named = {}
        self._made: Named = {}

    def hold(self, given: Named) -> Named:
        """Take its own tensors, each [1, ...], out of `given`, and return the rest."""
        self._held = {name: given[name][0] for name in self.holders if name in given}
        for name, tensor in self._held.items():
            holder, key = self.holders[name]
            holder[key] = tensor
        return {name: tensor for name, tensor in given.items() if name not in self.holders}

    def refuse_if_changed(self) -> None:
        """A step may make a tensor attribute once, as a cache, but may not set one again."""
        for name, (holder, key) in holders(self.module).items():
            known = self._held if name in self.holders else self._made
            if known.setdefault(name, holder[key]) is not holder[key]:
                raise Unsupported(CHANGES.format(key))


def _copied(module: nn.Module) -> nn.Module:
    twin = object.__new__(type(module))
    for name, value in vars(module).items():
        vars(twin)[name] = copy.copy(value) if isinstance(value, dict | list | set) else value
    twin._modules.update({name: _copied(part) for name, part in module._modules.items() if part is not None})
    return twin
