"""From the operator's tensors to one launch in each direction."""

from typing import Any

import torch
from torch import Tensor

from torchbidir.engines.plan import HISTORIES, Plan, offsets
from torchbidir.engines.triton import kernels
from torchbidir.engines.triton.cg import TAPED_VECTORS
from torchbidir.engines.triton.layout import lay_out


def forward(
    plan: Plan,
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    state: Tensor,
    values: Tensor,
    trace: Tensor,
    final: Tensor,
    checkpoints: Tensor,
) -> None:
    """Fill `trace`, `final` and `checkpoints`."""
    _launch(kernels.forward, plan, received, past, pilots, values, trace, checkpoints, state, final)


def backward(
    plan: Plan,
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    checkpoints: Tensor,
    values: Tensor,
    trace_grad: Tensor,
    final_grad: Tensor,
    received_grad: Tensor,
    past_grad: Tensor,
    state_grad: Tensor,
    values_grad: Tensor,
) -> None:
    """Fill the last four gradients."""
    # One interval's states, and then one symbol's CG iterations.
    tape_size = plan.interval * final_grad.shape[1] + plan.iterations * TAPED_VECTORS.value * 2 * plan.chips
    tape = received.new_empty(len(received), tape_size)
    rest = (state_grad, final_grad, received_grad, past_grad, values_grad, int(received_grad.numel() > 0))
    _launch(
        kernels.backward,
        plan,
        received,
        past,
        pilots,
        values,
        trace_grad,
        checkpoints,
        *rest,
        tape,
        tape_size,
    )


def _launch(
    kernel: Any,
    plan: Plan,
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    values: Tensor,
    trace: Tensor,
    checkpoints: Tensor,
    *rest: Tensor | int,
) -> None:
    layout, sizes = lay_out(plan), plan.trace_sizes()
    columns = [offsets(sizes)[name] if sizes[name] else 0 for name in HISTORIES]
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device_of(received):
        kernel[(len(received),)](
            *(received, past, pilots, values),
            *(received.shape[1], pilots.shape[1], _stride(pilots, 0), _stride(values, 0), _stride(values, 1)),
            *(trace, trace.shape[2], *columns),
            *(checkpoints, checkpoints.shape[1]),
            *rest,
            plan=layout,
            num_warps=layout.warps,
            # Left to itself, the assembler spills a few registers to fit more programs on a processor.
            maxnreg=255,
            enable_fp_fusion=True,
        )


def _stride(tensor: Tensor, axis: int) -> int:
    """0 along an axis that is broadcast."""
    return tensor.stride(axis) if tensor.shape[axis] > 1 else 0
