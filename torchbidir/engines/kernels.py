"""The kernel for a module's step: built on first use, and kept for as long as nothing behind it changes."""

import threading
import traceback
import warnings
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


class _Entry(NamedTuple):
    guards: Guards
    outcome: Kernel | str
    versions: int


_entries: WeakKeyDictionary[nn.Module, dict[Any, _Entry]] = WeakKeyDictionary()
_lock = threading.Lock()
_told: set[tuple[str, str]] = set()


def describe(state: Named, inputs: Named, constants: Named) -> tuple[tuple[Any, ...], ...]:
    """The fields of an `Argument` for each tensor."""
    learning = torch.is_grad_enabled()
    groups = (("state", state, 1), ("input", inputs, 2), ("constant", constants, 1))
    return tuple(
        [
            (role, name, tuple([index(n) for n in x.shape[axes:]]), x.dtype, learning and x.requires_grad)
            for role, group, axes in groups
            for name, x in group.items()
        ]
    )


def held(module: nn.Module) -> Named:
    """The module's own tensors, as constants of its step."""
    return {name: tensor[None] for name, tensor in modules.tensors(module).items() if tensor.numel()}


def kernel_for(
    module: nn.Module,
    recurrence: Recurrence,
    arguments: tuple[tuple[Any, ...], ...],
    row: int,
    precision: torch.dtype,
    target: str,
    device: torch.device,
    learning: bool,
) -> Kernel | str:
    """The kernel, or why there can be none. `arguments` describes the call's tensors and those `held`."""
    key = (
        type(module),
        recurrence,
        arguments,
        row,
        precision,
        target,
        device,
        learning,
        torch.get_default_dtype(),
    )
    entry = _entries.get(module, {}).get(key)
    changed = entry and entry.guards.changed()
    if entry is None or changed:
        described = [Argument(*fields) for fields in arguments]
        with _lock:
            site = _Site(module, recurrence, described, learning)
            guards, outcome = _apart(lambda: site.build(row, precision, target, device))
        versions = 1 if entry is None else entry.versions + (outcome != entry.outcome)
        if versions == _MANY_VERSIONS and entry is not None and versions > entry.versions:
            warnings.warn(
                f"{type(module).__name__} compiles a new kernel each time that {changed} changes; "
                "keep a number that changes in a tensor, such as a buffer",
                RuntimeWarning,
                stacklevel=2,
            )
        entry = _entries.setdefault(module, {})[key] = _Entry(guards, outcome, versions)
    return entry.outcome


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

    def __init__(
        self, module: nn.Module, recurrence: Recurrence, arguments: list[Argument], learning: bool
    ) -> None:
        self.module, self.recurrence, self.arguments, self.learning = module, recurrence, arguments, learning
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

    def build(
        self, row: int, precision: torch.dtype, target: str, device: torch.device
    ) -> tuple[Guards, Kernel | str]:
        torch.set_grad_enabled(self.learning)
        executed: Executed = {}
        outside: list[Tensor] = []
        outcome: Kernel | str
        try:
            self.held = {
                name: _on_cpu(x)[None] for name, x in modules.tensors(self.module).items() if x.numel()
            }
            example = self.example(2, 1, 0)
            # The recorder stops a step before it does harm, such as changing a tensor that is not its own.
            executed_by(lambda: record(self.step, example), executed)
            guards = Guards(self.twin.module, executed, self.twin.holders)
            wanted = {(argument.role, argument.name) for argument in self.arguments if argument.wanted}
            request = Request(
                self.step, self.example, wanted, self.recurrence.matrices, precision, row, target, device
            )
            record(self.step, example)
            if changed := guards.changed():
                raise Unsupported(
                    f"it changes {changed} in Python, which a kernel cannot; keep it in the state"
                )
            outcome, outside = build(request)
        except Unsupported as refusal:
            outcome = str(refusal)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = f"{root_cause(error)}, at {place.filename}:{place.lineno}"
        return Guards(self.module, executed, modules.holders(self.module), outside), outcome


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
