"""The whole recursion as one PyTorch operator with a written adjoint, whichever kernels run it.

All tensors are real and contiguous, with B packets, T symbols and columns as `Plan` lays them out:

    received [B, T, 2M]   past [B, reach, 2M], oldest first   pilots [B or 1, up to T]
    state [B, S]          values [B or 1, T or 1, V]          trace [B, T, R]

An engine is a module `engines.<name>.launch` whose `forward` and `backward` fill the results allocated here.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchbidir.engines.plan import Plan


def _launcher(engine: str) -> ModuleType:
    return import_module(f"{__package__}.{engine}.launch")


def _forward_results(
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    state: Tensor,
    values: Tensor,
    plan: list[int],
    engine: str,
    keep_checkpoints: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    layout = Plan(*plan)
    batch, length = received.shape[:2]
    checkpoints = (length + layout.interval - 1) // layout.interval if keep_checkpoints else 0
    return (
        received.new_empty(batch, length, sum(layout.trace_sizes().values())),
        state.new_empty(state.shape),
        state.new_empty(batch, checkpoints, state.shape[1]),
    )


def _backward_results(
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    checkpoints: Tensor,
    values: Tensor,
    trace_grad: Tensor,
    final_grad: Tensor,
    plan: list[int],
    engine: str,
    input_grad: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch = received.shape[0]
    return (
        received.new_empty(received.shape if input_grad else (batch, 0, received.shape[2])),
        past.new_empty(past.shape if input_grad else (batch, 0, past.shape[2])),
        final_grad.new_empty(final_grad.shape),
        values.new_empty(batch, *values.shape[1:]),
    )


def _forward(
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    state: Tensor,
    values: Tensor,
    plan: list[int],
    engine: str,
    keep_checkpoints: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the trace, the final state and the state before every `Plan.interval`-th symbol."""
    inputs = [tensor.contiguous() for tensor in (received, past, pilots, state, values)]
    results = _forward_results(received, past, pilots, state, values, plan, engine, keep_checkpoints)
    _launcher(engine).forward(Plan(*plan), *inputs, *results)
    return results


def _backward(
    received: Tensor,
    past: Tensor,
    pilots: Tensor,
    checkpoints: Tensor,
    values: Tensor,
    trace_grad: Tensor,
    final_grad: Tensor,
    plan: list[int],
    engine: str,
    input_grad: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the gradients of `received` and `past` (empty unless `input_grad`), the state and the values."""
    inputs = (received, past, pilots, checkpoints, values, trace_grad, final_grad)
    results = _backward_results(*inputs, plan, engine, input_grad)
    _launcher(engine).backward(Plan(*plan), *(tensor.contiguous() for tensor in inputs), *results)
    return results


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    received, past, pilots, _, values, ctx.plan, ctx.engine, _ = inputs
    ctx.save_for_backward(received, past, pilots, output[2], values)
    ctx.mark_non_differentiable(output[2])
    # Autograd would otherwise fill a tensor of zeros as large as the checkpoints.
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, trace_grad: Tensor | None, final_grad: Tensor | None, _: Any) -> tuple[Any, ...]:
    received, past, pilots, checkpoints, values = ctx.saved_tensors
    if trace_grad is None:
        trace_grad = received.new_zeros(*received.shape[:2], sum(Plan(*ctx.plan).trace_sizes().values()))
    if final_grad is None:
        final_grad = checkpoints.new_zeros(checkpoints.shape[0], checkpoints.shape[2])
    input_grad = ctx.needs_input_grad[0] or ctx.needs_input_grad[1]
    received_grad, past_grad, state_grad, values_grad = recursion_backward(
        received, past, pilots, checkpoints, values, trace_grad, final_grad, ctx.plan, ctx.engine, input_grad
    )
    input_grads = (received_grad, past_grad) if input_grad else (None, None)
    return *input_grads, None, state_grad, values_grad.sum_to_size(values.shape), None, None, None


def _refuse_double_backward(ctx: Any, *grads: Tensor) -> None:
    raise RuntimeError('a fused engine has no second derivative: build the receiver with engine="reference"')


def _register(name: str, function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    # `torch.library.custom_op` would import the compiler on its first call, which takes seconds.
    _LIBRARY.define(
        name + torch.library.infer_schema(function, mutates_args=()), tags=torch.Tag.pt2_compliant_tag
    )
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchbidir::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.torchbidir, name).default


_LIBRARY = torch.library.Library("torchbidir", "DEF")
recursion = _register("recursion", _forward, _forward_results)
recursion_backward = _register("recursion_backward", _backward, _backward_results)
torch.library.register_autograd(recursion, _differentiate, setup_context=_remember, lib=_LIBRARY)
torch.library.register_autograd(recursion_backward, _refuse_double_backward, lib=_LIBRARY)
