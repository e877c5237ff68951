"""Which engine runs a call."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from torchbidir.engines.plan import Plan
from torchbidir.engines.triton.layout import gap

ENGINES = ("auto", "reference", "numba", "triton")
_HAS_TRITON = find_spec("triton") is not None


def choose(requested: str, plan: Plan | str, received: Tensor) -> str:
    """Name the engine for `received`. `plan` is the receiver's structure, or why no kernel covers it."""
    if requested == "reference":
        return requested
    engine = requested if requested != "auto" else _native(received)
    refusal = _refusal(engine, plan, received)
    if refusal is None:
        return engine
    if requested == "auto":
        return "reference"
    raise ValueError(f'engine="{engine}" cannot run this call: {refusal}. Use engine="auto" or "reference"')


def _native(received: Tensor) -> str:
    return "numba" if received.is_cpu else "triton"


def _refusal(engine: str, plan: Plan | str, received: Tensor) -> str | None:
    if isinstance(plan, str):
        return plan
    if torch._C._are_functorch_transforms_active():
        return "torch.func transforms need the plain PyTorch step"
    if engine == "numba":
        return None if received.is_cpu else f"it needs CPU tensors, and received is on {received.device}"
    return gap(plan) or triton_refusal(received.device)


def triton_refusal(device: torch.device) -> str | None:
    """Why Triton cannot run on `device`, if it cannot."""
    if not _HAS_TRITON:
        return "Triton is not installed (pip install 'torchbidir[gpu]')"
    if device.type == "cuda" or (device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        return None
    return (
        f"it needs CUDA tensors, not {device.type} ones "
        "(a process started with TRITON_INTERPRET=1 runs it on the CPU, very slowly)"
    )
