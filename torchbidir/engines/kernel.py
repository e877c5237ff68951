"""Calling a generated kernel on named tensors."""

from typing import NamedTuple

import torch

from torchbidir.engines import hermitian
from torchbidir.engines.operator import kernel_dtype, scan
from torchbidir.engines.program import Program
from torchbidir.engines.reference import Named


class Kernel(NamedTuple):
    """A program, ready to run. It holds plain values alone, which `torch.compile` can take as constants.

    Attributes:
        triangles: The matrices in the state that it keeps as triangles.
        arguments: The name of each tensor that it reads, and the type that it reads it in.
        states, outputs: The name of each tensor that it returns, and the type that the step gives it.
        counts: Whether it carries whole numbers, which its precision holds exactly only up to a limit.
        watch: In a compiled graph, what `operator.watch` returned.
    """

    text: str
    target: str
    interval: int
    triangles: tuple[str, ...]
    arguments: tuple[tuple[str, torch.dtype], ...]
    states: tuple[tuple[str, torch.dtype], ...]
    outputs: tuple[tuple[str, torch.dtype], ...]
    counts: bool
    watch: int = 0

    @staticmethod
    def of(program: Program, target: str, triangles: tuple[str, ...]) -> "Kernel":
        arguments = tuple((port.name, kernel_dtype(program, port)) for port in program.arguments)
        states, outputs = (
            tuple((port.name, getattr(torch, port.dtype)) for port in program.with_role(role))
            for role in ("state", "output")
        )
        counts = any("int" in port.dtype for port in program.with_role("state"))
        return Kernel(program.text, target, program.interval, triangles, arguments, states, outputs, counts)

    def reads(self, name: str) -> bool:
        return any(argument == name for argument, _ in self.arguments)

    def run(self, state: Named, given: Named, batch: int, length: int) -> tuple[Named, Named]:
        """As `reference.run` does. `given` has the inputs and the constants."""
        named = {**hermitian.split(state, self.triangles), **given}
        arguments = [_cast(named[name], dtype) for name, dtype in self.arguments]
        results = scan(self.text, self.target, self.interval, batch, length, arguments, self.watch)
        count = len(self.states)
        state, outputs = (
            {name: _cast(tensor, dtype) for (name, dtype), tensor in zip(group, tensors, strict=True)}
            for group, tensors in ((self.states, results[:count]), (self.outputs, results[count:-1]))
        )
        return hermitian.joined(state, self.triangles), outputs


def _cast(tensor: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
