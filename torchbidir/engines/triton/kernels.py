"""The loops over time. `engines.operator` gives the shapes of the tensors."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Packet, clear, make_axes, read, read_adjoint
from torchbidir.engines.triton.state import load_state, store_state
from torchbidir.engines.triton.step import step, step_adjoint
from torchbidir.engines.triton.trace import Trace, record


def kernel(function: Callable[..., None]) -> Any:
    """Compile for the plan and precision alone, so that the binary that was checked is the one that runs."""
    free = [name for name in inspect.signature(function).parameters if name != "plan"]
    return triton.jit(function, do_not_specialize=free, do_not_specialize_on_alignment=free)


@kernel
def forward(
    received: tl.tensor, past: tl.tensor, pilots: tl.tensor, values: tl.tensor,
    length: tl.int64, pilot_count: tl.int64,
    pilot_stride: tl.int64, value_stride: tl.int64, value_step: tl.int32,
    trace: tl.tensor, width: tl.int32, outputs_at: tl.int32,
    symbols_at: tl.int32, weights_at: tl.int32, errors_at: tl.int32, filter_at: tl.int32,
    checkpoints: tl.tensor, checkpoint_count: tl.int32, initial: tl.tensor, final: tl.tensor,
    plan: tl.constexpr,
) -> None:  # fmt: skip
    index = tl.program_id(0).to(tl.int64)
    axes = make_axes(plan)
    packet = Packet(
        received + index * length * (2 * plan.chips),
        past + index * (plan.reach * 2 * plan.chips),
        pilots + index * pilot_stride,
        values + index * value_stride,
        pilot_count,
        value_step,
    )
    results = Trace(
        trace + index * length * width, width, outputs_at, symbols_at, weights_at, errors_at, filter_at
    )
    checkpoints += index * checkpoint_count * plan.state_size

    state = load_state(plan, axes, initial + index * plan.state_size, 0, False)
    for time in range(length):
        now = read(plan, axes, packet, time)
        if (checkpoint_count > 0) & (now.time % plan.interval == 0):
            store_state(
                plan, axes, checkpoints + now.time // plan.interval * plan.state_size, time, state, False
            )
        state, head, _ = step(plan, axes, now, state, None)
        record(axes, results, now.time, head, state.filter)
    store_state(plan, axes, final + index * plan.state_size, length, state, False)


@kernel
def backward(
    received: tl.tensor, past: tl.tensor, pilots: tl.tensor, values: tl.tensor,
    length: tl.int64, pilot_count: tl.int64,
    pilot_stride: tl.int64, value_stride: tl.int64, value_step: tl.int32,
    trace_grad: tl.tensor, width: tl.int32, outputs_at: tl.int32,
    symbols_at: tl.int32, weights_at: tl.int32, errors_at: tl.int32, filter_at: tl.int32,
    checkpoints: tl.tensor, checkpoint_count: tl.int32, initial_grad: tl.tensor, final_grad: tl.tensor,
    received_grad: tl.tensor, past_grad: tl.tensor, values_grad: tl.tensor, input_grad: tl.int32,
    tape: tl.tensor, tape_size: tl.int32,
    plan: tl.constexpr,
) -> None:  # fmt: skip
    """From the last checkpoint to the first: replay its symbols on to the tape, and go back through them."""
    index = tl.program_id(0).to(tl.int64)
    received_size, past_size = length * (2 * plan.chips), plan.reach * 2 * plan.chips
    packet = Packet(
        received + index * received_size,
        past + index * past_size,
        pilots + index * pilot_stride,
        values + index * value_stride,
        pilot_count,
        value_step,
    )
    results_grad = Trace(
        trace_grad + index * length * width, width, outputs_at, symbols_at, weights_at, errors_at, filter_at
    )
    values_size = (length - 1) * value_step + plan.value_size
    checkpoints += index * checkpoint_count * plan.state_size
    received_grad += index * received_size
    past_grad += index * past_size
    values_grad += index * values_size
    tape += index * tape_size
    iterations = tape + plan.interval * plan.state_size
    clear(values_grad, values_size)
    clear(received_grad, input_grad * received_size)
    clear(past_grad, input_grad * past_size)

    grad = load_state(plan, make_axes(plan), final_grad + index * plan.state_size, length, True)
    for block in range(checkpoint_count - 1, -1, -1):
        start = tl.cast(block, tl.int64) * plan.interval
        count = tl.minimum(length - start, plan.interval).to(tl.int32)
        _replay(plan, packet, checkpoints + start // plan.interval * plan.state_size, tape, start, count)
        for offset in range(count - 1, -1, -1):
            time, packed = start + offset, tape + offset * plan.state_size
            axes = make_axes(plan, (time == length).to(tl.int32))
            settings_grad = values_grad + time * value_step
            grad, rows_grad = step_adjoint(
                plan, axes, packet, time, packed, iterations, grad, results_grad, settings_grad
            )
            if input_grad != 0:
                read_adjoint(plan, axes, received_grad, past_grad, time, rows_grad)
    store_state(plan, make_axes(plan), initial_grad + index * plan.state_size, 0, grad, True)


@triton.jit
def _replay(
    plan: Layout,
    packet: Packet,
    checkpoint: tl.tensor,
    tape: tl.tensor,
    start: tl.tensor,
    count: tl.tensor,
) -> None:
    """Write the state before each of `count` symbols. The threads that read a number did not write it."""
    axes = make_axes(plan, (count < 0).to(tl.int32))
    state = load_state(plan, axes, checkpoint, start, False)
    tl.debug_barrier()
    store_state(plan, axes, tape, start, state, False)
    for offset in range(1, count):
        state = step(plan, axes, read(plan, axes, packet, start + offset - 1), state, None).state
        store_state(plan, axes, tape + offset * plan.state_size, start + offset, state, False)
    tl.debug_barrier()
