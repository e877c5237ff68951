"""Running a step and its gradient once, for one packet, and keeping what the results depend on."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbidir.engines.hermitian import Step
from torchbidir.engines.program import Key, Operation, Port, Program, Unsupported, View
from torchbidir.engines.reference import Named
from torchbidir.engines.tracing.recorder import NoPeeking, Recorder, dtype_name


class Example(NamedTuple):
    """A step's arguments: `state` [B, ...], `inputs` [B or 1, T, ...] and `constants` [B or 1, ...]."""

    state: Named
    inputs: Named
    constants: Named

    def arguments(self) -> dict[Key, Tensor]:
        """Those of the first step."""
        first = {name: tensor[:, 0] for name, tensor in self.inputs.items()}
        groups = {"state": self.state, "input": first, "constant": self.constants}
        return {(role, name): tensor for role, group in groups.items() for name, tensor in group.items()}


@dataclass
class Recording:
    recorder: Recorder
    arguments: dict[Key, Tensor]
    sources: dict[Key, View]
    results: dict[Key, Tensor]

    def needed(self, results: Collection[View]) -> tuple[list[int], set[int]]:
        """The numbers of the operations that `results` depend on, and the buffers that they use."""
        live, numbers = {view.buffer for view in results}, []
        for number, operation in reversed(list(enumerate(self.recorder.operations))):
            if any(view is not None and view.buffer in live for view in operation.results):
                live.update(view.buffer for view in operation.reads())
                numbers.append(number)
        return numbers[::-1], live


class Traced(NamedTuple):
    """A program, and where the user's code ran each of its operations."""

    program: Program
    lines: list[str]
    outside: list[Tensor]


def record(step: Step, example: Example, differentiated: Collection[Key] = ()) -> Recording:
    """One step, in which the arguments `differentiated` require a gradient."""
    recorder, arguments = Recorder(), {}
    for key, tensor in example.arguments().items():
        copy = tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        arguments[key] = copy.requires_grad_(key in differentiated)
    sources = {key: recorder.source(tensor) for key, tensor in arguments.items()}
    with recorder, NoPeeking(recorder):
        # A step may change its state in place, so it gets a copy.
        state = {name: tensor.clone() for (role, name), tensor in arguments.items() if role == "state"}
        new, outputs = step(state, {name: x for (role, name), x in arguments.items() if role != "state"})
    if recorder.refusal is not None:
        raise recorder.refusal
    for name in {*new, *example.state}:
        before, after = (_described(group.get(name)) for group in (example.state, new))
        if before != after:
            raise Unsupported(f"it turns the state's {name} from {before} into {after}; start it as it ends")
    results = {("new state", name): new[name] for name in example.state}
    return Recording(recorder, arguments, sources, results | {("output", k): x for k, x in outputs.items()})


def trace(step: Step, example: Example, wanted: Collection[Key], precision: torch.dtype, row: int) -> Traced:
    """The program of `step`, with a backward pass for the arguments `wanted` if a result needs one."""
    wanted = set(wanted)
    while True:
        # A gradient also passes through each part of the state that comes to depend on what is wanted.
        recording = record(step, example, wanted)
        moving = {key for key, tensor in recording.results.items() if tensor.requires_grad}
        reached = {("state", name) for kind, name in moving if kind == "new state"}
        if reached <= wanted:
            break
        wanted |= reached

    recorder, results = recording.recorder, recording.results
    views = {key: recorder.view(tensor) for key, tensor in results.items()}
    _, read = recording.needed(views.values())
    sources = {
        key: view for key, view in recording.sources.items() if key[0] == "state" or view.buffer in read
    }
    wanted = wanted & set(sources) if moving else set()
    ports = [_port(key, recording.arguments[key], key in wanted) for key in sources]
    ports += [_port(key, tensor, key in moving) for key, tensor in results.items() if key[0] == "output"]

    if wanted:
        given = {
            key: torch.ones(x.shape, dtype=x.dtype, device="cpu")
            for key, x in results.items()
            if key in moving
        }
        sources |= {(f"{kind} gradient", name): recorder.source(x) for (kind, name), x in given.items()}
        leaves = {key: tensor for key, tensor in recording.arguments.items() if key in wanted}
        with recorder:
            # With a graph, PyTorch's gradients are made of fewer and plainer operators.
            gradients = torch.autograd.grad(
                [results[key] for key in given],
                list(leaves.values()),
                list(given.values()),
                create_graph=True,
                materialize_grads=True,
            )
        views |= {
            (f"{kind} gradient", name): recorder.view(x)
            for (kind, name), x in zip(leaves, gradients, strict=True)
        }

    numbers, _ = recording.needed(views.values())
    operations = tuple(_written_out(recorder.operations[number]) for number in numbers)
    layout = tuple(ports), tuple(recorder.sizes), tuple(sources.items())
    program = Program(dtype_name(precision), row, *layout, operations, tuple(views.items()))
    return Traced(program, [recorder.lines[number] for number in numbers], recorder.outside)


def _port(key: Key, tensor: Tensor, differentiable: bool) -> Port:
    if tensor.shape[:1] != (1,):
        raise Unsupported(f"{key[1]} has shape {list(tensor.shape)} for one packet, where [1, ...] is needed")
    return Port(*key, tuple(tensor.shape[1:]), dtype_name(tensor.dtype), differentiable)


def _written_out(operation: Operation) -> Operation:
    """A literal holds a tensor until it is known to be needed, and then its numbers."""
    if operation.name != "literal":
        return operation
    (numbers,) = operation.arguments
    alike = bool((numbers == numbers[:1]).all())
    return operation._replace(arguments=tuple(numbers[: 1 if alike else None].double().tolist()))


def _described(tensor: Tensor | None) -> str:
    return "nothing" if tensor is None else f"{dtype_name(tensor.dtype)} {list(tensor.shape)}"
