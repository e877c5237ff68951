"""Whether a call gets a kernel. If it does not, the user is told why, once."""

from operator import index
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.autograd import forward_ad

from torchbidir.engines import kernels, targets
from torchbidir.engines.kernel import Kernel
from torchbidir.engines.kernels import Recurrence, Use
from torchbidir.engines.reference import Named
from torchbidir.engines.tracing import modules

_EXACT_IN_SINGLE = 2**24


class Call(NamedTuple):
    """A recurrence and its tensors, as `reference.run` takes them.

    Attributes:
        held: The module's own tensors, from `held_by`.
        rows: The name of the input [B, T, M] that sets the sizes, the precision and the device.
        end: How many symbols the stream will have had. An input named "position" counts them.
    """

    recurrence: Recurrence
    state: Named
    inputs: Named
    constants: Named
    held: Named
    rows: str
    end: int


def held_by(module: nn.Module) -> Named:
    """The module's parameters, buffers and tensor attributes, under the names that a kernel gives them."""
    return modules.tensors(module, _source().attributes if torch.compiler.is_compiling() else vars)


def kernel(module: nn.Module, call: Call, engine: str) -> Kernel | str:
    """The call's kernel, or why it has none. For an engine that is asked for by name, that is an error."""
    if engine == "reference":
        return "it is asked for"
    found = _kernel(module, call, engine)
    if isinstance(found, str) and engine != "auto":
        raise ValueError(f'engine="{engine}" cannot run this call: {found}. Use engine="auto" or "reference"')
    return found


def engine_of(found: Kernel | str) -> str:
    return "reference" if isinstance(found, str) else "triton" if found.target == "triton" else "numba"


def run(found: Kernel, call: Call) -> tuple[Named, Named]:
    batch, length = call.inputs[call.rows].shape[:2]
    held = {name: call.held[name][None] for name, _ in found.arguments if name in call.held}
    return found.run(call.state, call.inputs | call.constants | held, batch, length)


def warn_of_fallback(module: nn.Module, device: torch.device, reason: str) -> None:
    if device.type != "meta":
        _source().warn_once(type(module).__name__, reason)


def _kernel(module: nn.Module, call: Call, engine: str) -> Kernel | str:
    rows = call.inputs[call.rows]
    target = targets.choose(engine, rows.device, rows.shape[0])
    if refusal := targets.refusal(target, rows.device):
        return refusal
    if forward_ad._current_level >= 0:
        tensors = [
            x for group in (call.state, call.inputs, call.constants, call.held) for x in group.values()
        ]
        if any(forward_ad.unpack_dual(x).tangent is not None for x in tensors):
            return "forward-mode derivatives need the plain PyTorch step"

    arguments, precision = (
        kernels.describe(call.state, call.inputs, call.constants, call.held),
        rows.real.dtype,
    )
    row, learning = index(rows.shape[2]), torch.is_grad_enabled()
    use = Use(call.recurrence, arguments, row, precision, target, rows.device, learning)
    found = _source().kernel_for(module, use)
    counts = not isinstance(found, str) and (found.counts or found.reads("position"))
    if counts and precision == torch.float32 and call.end > _EXACT_IN_SINGLE:
        return "it counts symbols, which single precision cannot beyond 2²⁴; use complex128"
    return found


def _source() -> Any:
    if not torch.compiler.is_compiling():
        return kernels
    from torchbidir.engines import compiling

    return compiling
