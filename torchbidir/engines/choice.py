"""Which engine runs a call."""

import torch
from torch import Tensor

from .plan import Plan

ENGINES = ("auto", "reference", "numba", "triton")


def choose(requested: str, plan: Plan | str, received: Tensor) -> str:
    """Name the engine for `received`. `plan` is the receiver's structure, or why no kernel covers it."""
    if requested == "reference":
        return requested
    engine = requested if requested != "auto" else "numba" if received.is_cpu else "triton"
    refusal = _refusal(engine, plan, received)
    if refusal is None:
        return engine
    if requested == "auto":
        return "reference"
    raise ValueError(f'engine="{engine}" cannot run this call: {refusal}. Use engine="auto" or "reference"')


def _refusal(engine: str, plan: Plan | str, received: Tensor) -> str | None:
    if isinstance(plan, str):
        return plan
    if torch._C._are_functorch_transforms_active():
        return "torch.func transforms need the plain PyTorch step"
    if engine == "numba":
        return "it has no kernels"
        return None if received.is_cpu else f"it needs CPU tensors, and received is on {received.device}"
    return "it has no kernels"
