"""The kernel for a module's step: built on first use, and kept for as long as nothing behind it changes."""

import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from operator import index
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchbidir.engines.agreement import root_cause
from torchbidir.engines.building import Request, build
from torchbidir.engines.kernel import Kernel
from torchbidir.engines.program import Unsupported
from torchbidir.engines.reference import Named
from torchbidir.engines.tracing import modules
from torchbidir.engines.tracing.guards import Executed, Guards, executed_by
from torchbidir.engines.tracing.trace import Example, record

_MANY_VERSIONS = 8
Result = TypeVar("Result")


class Argument(NamedTuple):
    """A tensor of a call, but for its values and its batch and time axes."""

    role: str
    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    wanted: bool


class Recurrence(Protocol):
    """How to run a module over time: a hashable tuple of plain values, such as a `NamedTuple`."""

    @property
    def matrices(self) -> tuple[str, ...]:
        """The parts of the state that are Hermitian."""

    def step(self, module: Any, state: Named, given: Named) -> tuple[Named, Named]:
        """The new state and the outputs, from the state and that symbol's inputs and constants."""

    def example(self, module: Any, arguments: list[Argument], batch: int, length: int, seed: int) -> Example:
        """Plausible values for `arguments`, on the CPU."""


class Use(NamedTuple):
    """A kind of call. `arguments` describes its tensors; `learning` is the grad mode."""

    recurrence: Recurrence
    arguments: tuple[tuple[Any, ...], ...]
    row: int
    precision: torch.dtype
    target: str
    device: torch.device
    learning: bool


class _Entry(NamedTuple):
    guards: Guards
    outcome: Kernel | str
    versions: int = 1


_entries: WeakKeyDictionary[nn.Module, dict[Any, _Entry]] = WeakKeyDictionary()
# Programs often build a receiver for each call. One that is like a recent one needs no trace.
_recent: deque[tuple[Any, Any, _Entry]] = deque(maxlen=64)
_lock = threading.Lock()
_told: set[tuple[str, str]] = set()


def describe(state: Named, inputs: Named, constants: Named, held: Named) -> tuple[tuple[Any, ...], ...]:
    """The fields of an `Argument` for each tensor. Those that the module holds have no batch axis."""
    learning = torch.is_grad_enabled()
    groups = (("state", state, 1), ("input", inputs, 2), ("constant", constants, 1), ("constant", held, 0))
    return tuple(
        [
            (role, name, tuple(map(index, x.shape[axes:])), x.dtype, learning and x.requires_grad)
            for role, group, axes in groups
            for name, x in group.items()
        ]
    )


def kernel_for(module: nn.Module, use: Use) -> Kernel | str:
    """The kernel, or why there can be none."""
    key = (type(module), use, torch.get_default_dtype())
    old = _entries.get(module, {}).get(key)
    changed = old and old.guards.changed()
    if old is not None and not changed:
        return old.outcome
    with _lock:
        new = _apart(lambda: _borrowed(module, key) or _built(module, key, use))
    if old is not None:
        new = new._replace(versions=old.versions + (new.outcome != old.outcome))
        if new.versions == _MANY_VERSIONS > old.versions:
            warnings.warn(
                f"{type(module).__name__} compiles a new kernel each time that {changed} changes; "
                "keep a number that changes in a tensor, such as a buffer",
                RuntimeWarning,
                stacklevel=2,
            )
    _entries.setdefault(module, {})[key] = new
    return new.outcome


def _borrowed(module: nn.Module, key: Any) -> _Entry | None:
    for other_key, likeness, entry in _recent:
        if other_key == key and entry.guards.likeness(module) == likeness and not entry.guards.changed():
            return _Entry(entry.guards.moved_to(module), entry.outcome)
    return None


def _built(module: nn.Module, key: Any, use: Use) -> _Entry:
    entry = _Entry(*_Site(module, use).build())
    if isinstance(entry.outcome, Kernel):
        _recent.appendleft((key, entry.guards.likeness(module), entry))
    return entry


def warn_once(name: str, reason: str) -> None:
    if (name, reason) not in _told:
        _told.add((name, reason))
        warnings.warn(
            f"{name} runs on the reference loop, which is tens of times slower than a kernel: {reason}. "
            'With engine="reference" there is no warning',
            RuntimeWarning,
            stacklevel=2,
        )


class _Site:
    """One module and one kind of call, while a kernel is built for them."""

    def __init__(self, module: nn.Module, use: Use) -> None:
        self.module, self.use, self.recurrence = module, use, use.recurrence
        self.arguments = [Argument(*fields) for fields in use.arguments]
        self.twin = modules.Twin(module)
        self.held: Named = {}

    def step(self, state: Named, given: Named) -> tuple[Named, Named]:
        results = self.recurrence.step(self.twin.module, state, self.twin.hold(given))
        self.twin.refuse_if_changed()
        return results

    def example(self, batch: int, length: int, seed: int) -> Example:
        others = [argument for argument in self.arguments if argument.name not in self.held]
        self.twin.hold(self.held)
        with torch.no_grad():
            example = self.recurrence.example(self.twin.module, others, batch, length, seed)
        return example._replace(constants=example.constants | self.held)

    def build(self) -> tuple[Guards, Kernel | str]:
        use = self.use
        torch.set_grad_enabled(use.learning)
        executed: Executed = {}
        outside: list[Tensor] = []
        outcome: Kernel | str
        try:
            self.held = {name: _on_cpu(x)[None] for name, x in modules.tensors(self.module).items()}
            example = self.example(2, 1, 0)
            # The recorder stops a step before it does harm, such as changing a tensor that is not its own.
            executed_by(lambda: record(self.step, example), executed)
            guards = Guards(self.twin.module, executed)
            wanted = {(argument.role, argument.name) for argument in self.arguments if argument.wanted}
            request = Request(
                self.step,
                self.example,
                wanted,
                use.recurrence.matrices,
                use.precision,
                use.row,
                use.target,
                use.device,
            )
            record(self.step, example)
            if changed := guards.changed():
                raise Unsupported(modules.CHANGES.format(changed))
            outcome, outside = build(request)
        except Unsupported as refusal:
            outcome = str(refusal)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = f"{root_cause(error)}, at {place.filename}:{place.lineno}"
        return Guards(self.module, executed, outside), outcome


def _on_cpu(tensor: Tensor) -> Tensor:
    """A copy to trace with. `torch.export` has tensors with no values, and a kernel needs only some."""
    if type(tensor) in (Tensor, nn.Parameter) and not tensor.is_meta:
        return tensor.detach().to("cpu", copy=True)
    shape = [int(n) for n in tensor.shape]
    return (0.2 + 0.3 * torch.rand(shape, generator=torch.Generator(), device="cpu")).to(tensor.dtype)


def _apart(work: Callable[[], Result]) -> Result:
    """A new thread is free of the caller's autocast, checkpointing, default device and dispatch modes."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()
