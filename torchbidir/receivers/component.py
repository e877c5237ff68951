"""The base of everything that a receiver is built from: it can say how it was built."""

import copy
import inspect
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn


class Component(nn.Module):
    """A module that keeps each constructor argument as an attribute of the same name.

    That is all that it takes to be copied with changes, swept, tuned and saved.
    """

    registry: ClassVar[dict[str, type["Component"]]] = {}
    """Every subclass defined in this process, by name: the only classes that a file may name."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        taken = Component.registry.get(cls.__name__)
        if taken is None or not _is_ours(taken):
            Component.registry[cls.__name__] = cls

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments with today's values, so that `type(c)(**c.settings())` rebuilds c."""
        return {name: self.setting(name) for name in argument_names(type(self))}

    def setting(self, name: str) -> Any:
        """Today's value of the constructor's argument `name`."""
        if not hasattr(self, name):
            raise TypeError(f"{type(self).__name__} must keep its argument {name} as self.{name}")
        value = getattr(self, name)
        if isinstance(value, Tensor):
            return value.tolist()
        return value.as_setting() if hasattr(value, "as_setting") else value

    def replace(self, **changes: Any) -> Self:
        """An independent copy with some settings changed: on the same device, as trained and as frozen."""
        twin, mine = self._rebuilt(changes), self.state_dict(keep_vars=True)
        untouched = self._rebuilt({}).state_dict() if changes else twin.state_dict()
        for name, tensor in twin.state_dict(keep_vars=True).items():
            if name.partition(".")[0] in changes or name not in mine:
                continue
            if isinstance(tensor, nn.Parameter) and isinstance(mine[name], nn.Parameter):
                tensor.requires_grad_(mine[name].requires_grad)
            # What no setting describes, such as a subclass's layers, is kept unless a change bears on it.
            fresh = untouched.get(name)
            if fresh is not None and tensor.shape == mine[name].shape and torch.equal(fresh, tensor):
                tensor.detach().copy_(mine[name].detach())
        held = next(iter([*self.parameters(), *self.buffers()]), None)
        return twin if held is None else twin.to(held.device)

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        kept = {name: value for name, value in self.settings().items() if name not in changes}
        # A subclass's layers draw their first weights from the global generator, which is not ours to move.
        with torch.random.fork_rng([], enabled=not all(_is_ours(type(part)) for part in self.modules())):
            return type(self)(**copy.deepcopy(kept), **changes)

    def extra_repr(self) -> str:
        names = [name for name in argument_names(type(self)) if name in vars(self)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def argument_names(cls: type) -> list[str]:
    """The named arguments of the constructor, and of its parents' for as long as it passes `**kwargs` on."""
    names: list[str] = []
    for base in cls.__mro__[: cls.__mro__.index(Component)]:
        if "__init__" in vars(base):
            _, *arguments = inspect.signature(vars(base)["__init__"]).parameters.values()
            names += [a.name for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
            if all(a.kind != a.VAR_KEYWORD for a in arguments):
                break
    return list(dict.fromkeys(names))
