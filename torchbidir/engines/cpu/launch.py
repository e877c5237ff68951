"""Running a compiled kernel on PyTorch's number of threads."""

import numpy as np
import torch
from torch import Tensor

from torchbidir.engines.cpu import compiler
from torchbidir.engines.cpu.sweep import HEADER
from torchbidir.engines.program import Program
from torchbidir.native.pages import prefer_large_pages
from torchbidir.native.threads import run_native

# Operations a thread, which take from 0.1 to 1 s. A longer call leaves Python free to see Ctrl-C.
_LONG = 400_000_000
_ALIGNMENT = 128


class Cpu:
    """A `targets.Target` whose vector lanes hold packets, or else the chips of one packet."""

    def __init__(self, packets: bool) -> None:
        self.packets = self.triangles = packets

    def identity(self, device: torch.device) -> object:
        return compiler.identity()

    def prepare(self, program: Program, device: torch.device) -> None:
        compiler.compiled(program, self._lanes(program), compiler.host())

    def checkpoint_size(self, program: Program, batch: int) -> int:
        lanes = self._lanes(program)
        return (batch + lanes - 1) // lanes * lanes * sum(port.size for port in program.with_role("state"))

    def forward(
        self, program: Program, interval: int, length: int, arguments: list[Tensor], results: list[Tensor]
    ) -> None:
        self._launch("forward", program, interval, length, arguments, results[:-1], results[-1])

    def backward(
        self,
        program: Program,
        interval: int,
        length: int,
        saved: list[Tensor],
        given: list[Tensor | None],
        gradients: list[Tensor],
    ) -> None:
        self._launch("backward", program, interval, length, [*saved[:-1], *given], gradients, saved[-1])

    def _lanes(self, program: Program) -> int:
        return (
            compiler.host().vector_bytes // getattr(torch, program.precision).itemsize if self.packets else 1
        )

    def _launch(
        self,
        entry: str,
        program: Program,
        interval: int,
        length: int,
        read: list[Tensor] | list[Tensor | None],
        written: list[Tensor],
        checkpoints: Tensor,
    ) -> None:
        lanes, batch, backward = self._lanes(program), written[0].shape[0], entry == "backward"
        kernel, groups = compiler.compiled(program, lanes, compiler.host()), -(-batch // lanes)
        threads, vector = min(torch.get_num_threads(), groups), lanes * checkpoints.element_size()
        size = kernel.sizes.fixed + kernel.sizes.record * (1 + backward * min(interval, length))
        size += -size % _ALIGNMENT
        workspace = np.empty(threads * size * vector + _ALIGNMENT, np.uint8)
        address = workspace.ctypes.data + -workspace.ctypes.data % _ALIGNMENT
        for tensor in written if backward else (*written, checkpoints):
            prefer_large_pages(tensor)

        header = {"workspace": address, "workspace_size": size, "checkpoints": checkpoints.data_ptr()}
        header |= {"batch": batch, "length": length, "interval": interval}
        numbers = [number for tensor in (*read, *written) for number in _described(tensor)]
        call = np.array([header.get(name, 0) for name in HEADER] + numbers, np.int64)
        work = kernel.sizes.operations * length * -(-groups // threads) * (4 if backward else 1)
        cancel = lambda: call.put(HEADER.index("cancelled"), 1)  # noqa: E731
        run_native(kernel.entries[entry], call.ctypes.data, threads, cancel if work > _LONG else None)


def _described(tensor: Tensor | None) -> tuple[int, int, int]:
    if tensor is None:
        return 0, 0, 0
    parts, packets = 1 + tensor.is_complex(), tensor.size(0)
    return tensor.data_ptr(), parts * tensor.stride(0) * (packets > 1), parts * tensor.numel() // packets


TARGETS = {"packets": Cpu(packets=True), "chips": Cpu(packets=False)}
