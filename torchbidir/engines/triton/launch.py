"""From the operator's tensors to a kernel's launch."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from torchbidir.engines.program import Program
from torchbidir.engines.triton import compiler
from torchbidir.engines.triton.compiler import Machine

# Numbers of tape and scratch space. A batch that needs more takes several launches.
_MOST_WORKSPACE = 2**28


class Gpu:
    """A `targets.Target` in which a few threads share each packet."""

    triangles = False

    def identity(self, device: torch.device) -> object:
        with _current(device):
            name = torch.cuda.get_device_name(device) if device.type == "cuda" else None
            return triton.__version__, compiler.machine(), name

    def prepare(self, program: Program, device: torch.device) -> None:
        with _current(device):
            compiler.entries(program, compiler.machine())

    def checkpoint_size(self, program: Program, batch: int) -> int:
        return batch * sum(port.size for port in program.with_role("state"))

    def forward(
        self, program: Program, interval: int, length: int, arguments: list[Tensor], results: list[Tensor]
    ) -> None:
        _launch(program, False, interval, length, [*arguments, *results[:-1]], results[-1])

    def backward(
        self,
        program: Program,
        interval: int,
        length: int,
        saved: list[Tensor],
        given: list[Tensor | None],
        gradients: list[Tensor],
    ) -> None:
        _launch(program, True, interval, length, [*saved[:-1], *given, *gradients], saved[-1])


def _launch(
    program: Program, backward: bool, interval: int, length: int, tensors: list[Any], checkpoints: Tensor
) -> None:
    batch, device = len(tensors[-1]), checkpoints.device
    # Triton's interpreter computes with NumPy, which would warn of each branch that is not taken.
    with _current(device), np.errstate(all="ignore"):
        machine = compiler.machine()
        entry = compiler.entries(program, machine)[backward]
        tables, zeros = _constants(program, machine, backward, device)
        records = (min(interval, length) + 1) * entry.record
        programs = max(_MOST_WORKSPACE // (entry.packets * max(entry.scratch + records, 1)), 1)
        most = min(programs * entry.packets, batch)
        buffers = [*[checkpoints.new_empty(most * size) for size in (entry.scratch, records)], checkpoints]
        header = [tables, zeros, *[x if x.numel() else zeros for x in buffers], batch, length, interval]
        described = [field for tensor in tensors for field in _described(tensor, zeros)]
        for first in range(0, batch, most):
            grid = (-(-min(most, batch - first) // entry.packets),)
            compiler.function(entry.text, machine)[grid](*header, first, *described, **entry.options)


def _current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton compiles for the current device and launches on it, wherever the tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


@lru_cache(maxsize=256)
def _constants(program: Program, machine: Machine, backward: bool, device: torch.device) -> list[Tensor]:
    """A kernel's tables, and zeros for any one port. They are copied before any stream can read them."""
    tables = np.array(compiler.entries(program, machine)[backward].tables or [[0]], np.int32)
    zeros = np.zeros(max(port.size for port in program.ports), program.precision)
    return [torch.from_numpy(x).to(device) for x in (tables, zeros)]


def _described(tensor: Tensor | None, zeros: Tensor) -> tuple[Tensor, int, int]:
    if tensor is None or not tensor.numel():
        return zeros, 0, 0
    real = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return real, real.stride(0) * (len(real) > 1), real.shape[1] if real.ndim > 1 else 1


TARGETS = {"triton": Gpu()}
