"""Noticing that the Python behind a trace has changed: an attribute, a mode, a global or the code itself.

A profiler learns which code a step runs, and so which names it can read. All that those lead to, from the
module and from that code's globals, is then watched. A false alarm only costs a new trace.
"""

import gc
import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbidir.engines.tracing.modules import holders

Executed = dict[CodeType, dict[str, Any]]
"""Code that ran, and its globals."""

_PACKAGE, _ENGINES = "torchbidir.", "torchbidir.engines"
_TRUSTED = {"torch", "numpy", *sys.stdlib_module_names}
_WRAPPED = ("__func__", "fget", "func", "args", "keywords", "__self__")


def executed_by(call: Callable[[], Any], found: Executed) -> None:
    """Add to `found` the code that `call` runs, even if it raises."""

    def note(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and not frame.f_globals.get("__name__", "").startswith(_ENGINES):
            found[frame.f_code] = frame.f_globals

    # A collection would run others' callbacks and finalisers, which are no part of the step.
    previous, collecting = sys.getprofile(), gc.isenabled()
    gc.disable()
    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(previous)
        if collecting:
            gc.enable()


class Guards:
    """A snapshot of what `executed` can read from `root`, and of the tensors `outside`.

    A module's own tensors are left out, since a kernel takes them as arguments.
    """

    def __init__(self, root: nn.Module, executed: Executed, outside: Sequence[Tensor] = ()) -> None:
        self._executed, self._outside = executed, outside
        self._skipped = {(id(holder), key) for holder, key in holders(root).values()}
        self._names = {
            name for code in executed for name in (*code.co_names, *code.co_consts) if type(name) is str
        }
        own = [code for code, scope in executed.items() if not _is_trusted(scope.get("__name__"))]
        users = [code for code in own if not executed[code].get("__name__", "").startswith(_PACKAGE)]
        self._any_name = any({"getattr", "vars", "__dict__"} & set(code.co_names) for code in users)
        self._entries: list[tuple[Any, Any, Any]] = []
        self._lengths: list[tuple[Any, int]] = []
        self._others: list[tuple[str, Callable[[], bool]]] = []
        self._seen: dict[int, Any] = {}
        self._pending = deque([root, *outside])
        for code, scope in executed.items():
            if code in own or scope.get("__name__", "").startswith("torch.nn"):
                self._watch(scope, code.co_names)
        while self._pending:
            item = self._pending.popleft()
            if id(item) not in self._seen:
                self._seen[id(item)] = item
                self._visit(item)
        del self._seen

    def changed(self) -> str | None:
        """The name of something that is no longer as it was."""
        for holder, key, value in self._entries:
            if holder.get(key) is not value:
                return str(key)
        for holder, length in self._lengths:
            if len(holder) != length:
                return f"a {type(holder).__name__}"
        return next((name for name, holds in self._others if not holds()), None)

    def moved_to(self, module: nn.Module) -> "Guards":
        return Guards(module, self._executed, self._outside)

    def likeness(self, module: nn.Module) -> object:
        """Equal for two modules if the executed code cannot tell them apart."""
        own = {**vars(module), **module._parameters, **module._buffers}
        for name in ("_parameters", "_buffers", "_modules"):
            del own[name]
        watched = own if self._any_name else [name for name in own if name in self._names]
        attributes = [
            (name, Tensor if isinstance(own[name], Tensor) else _likeness(own[name])) for name in watched
        ]
        parts = [(name, self.likeness(part)) for name, part in module._modules.items() if part is not None]
        return type(module), attributes, parts

    def _watch(self, holder: Any, keys: Iterable[Any]) -> None:
        for key in keys:
            if key in holder and (id(holder), key) not in self._skipped:
                self._skipped.add((id(holder), key))
                self._entries.append((holder, key, holder[key]))
                self._pending.append(holder[key])

    def _attribute(self, owner: Any, name: str) -> None:
        value = getattr(owner, name, None)
        self._others.append((name, lambda: getattr(owner, name, None) is value))
        self._pending.append(value)

    def _visit(self, item: Any) -> None:
        if isinstance(item, bool | int | float | complex | str | bytes | None):
            return
        if isinstance(item, Tensor | np.ndarray):
            self._others.append(("an array", partial(_same_numbers, item, _numbers(item))))
        elif isinstance(item, dict):
            self._lengths.append((item, len(item)))
            self._watch(item, list(item))
        elif isinstance(item, tuple | frozenset):
            self._pending += item
        elif isinstance(item, list | set | deque):
            self._others.append((f"a {type(item).__name__}", partial(_same_items, item, tuple(item))))
            self._pending += item
        elif isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, MethodType | property | staticmethod | classmethod | partial):
            self._pending += [getattr(item, name, None) for name in _WRAPPED]
        elif isinstance(item, ModuleType):
            if not _is_trusted(item.__name__) and not item.__name__.startswith(_ENGINES):
                self._watch(vars(item), self._names)
        elif isinstance(item, type):
            for base in item.__mro__:
                if not _is_trusted(base.__module__) or base.__module__.startswith("torch.nn"):
                    self._visit_attributes(vars(base))
        else:
            self._visit_object(item)

    def _visit_function(self, function: FunctionType) -> None:
        if function.__code__ in self._executed:
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                if getattr(function, name) is not None:
                    self._attribute(function, name)
            for cell in function.__closure__ or ():
                with suppress(ValueError):  # it is empty
                    self._attribute(cell, "cell_contents")

    def _visit_object(self, item: Any) -> None:
        self._pending.append(type(item))
        if isinstance(getattr(item, "__dict__", None), dict):
            self._visit_attributes(vars(item))
        for name in self._names.intersection(getattr(type(item), "__slots__", ())):
            self._attribute(item, name)

    def _visit_attributes(self, attributes: Any) -> None:
        self._lengths.append((attributes, len(attributes)))
        self._watch(attributes, list(attributes) if self._any_name else self._names.intersection(attributes))


def _likeness(item: Any) -> object:
    if isinstance(item, bool | int | float | complex | str | None):
        return type(item), item
    if isinstance(item, list | tuple):
        return type(item), [_likeness(part) for part in item]
    if isinstance(item, dict):
        return type(item), _likeness(list(item.items()))
    if is_dataclass(type(item)):
        return type(item), [_likeness(getattr(item, field.name)) for field in fields(item)]
    return id(item)


def _is_trusted(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _TRUSTED


def _numbers(array: Tensor | np.ndarray) -> Any:
    if isinstance(array, np.ndarray):
        return array.tobytes()
    if array.is_inference() and not array.is_cpu:
        return None
    # Reading a GPU's memory would wait for it.
    plain = array.is_cpu and array.dtype != torch.bfloat16 and type(array) in (Tensor, nn.Parameter)
    return array.numpy(force=True).tobytes() if plain else array._version


def _same_numbers(array: Tensor | np.ndarray, numbers: Any) -> bool:
    return _numbers(array) == numbers


def _same_items(items: Any, snapshot: tuple[Any, ...]) -> bool:
    return len(items) == len(snapshot) and all(a is b for a, b in zip(items, snapshot, strict=True))
