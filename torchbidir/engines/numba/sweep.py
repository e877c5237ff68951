"""One group of packets through time: forward in chunks, and backward from each chunk's checkpoint.

`rule` is the module of the update. The tensors are those of `engines.operator`, in its order.
"""

from types import ModuleType

from torchbidir.engines.numba.algebra import clear, copy
from torchbidir.engines.numba.head import head, head_adjoint, record, record_adjoint
from torchbidir.engines.numba.jit import inline, routine
from torchbidir.engines.numba.records import Record, Table, flat
from torchbidir.engines.numba.transpose import Rows, gather, prefetch, scatter


@routine
def _run_chunk(
    rule: ModuleType, plan: Table, work: Record, first: int, start: int, ahead: int, inputs: tuple[Rows, ...]
) -> None:
    """Load the chunk at `start` and take its steps, while the one `ahead` symbols from it is fetched."""
    received, past, pilots, values = inputs
    count, reach, vector, rows = (
        min(plan.interval, plan.length - start),
        plan.reach,
        2 * plan.chips,
        flat(work.received),
    )
    if start:
        gather(rows, received, first, (start - reach) * vector, reach * vector)
    else:
        gather(rows, past, first, 0, reach * vector)
    gather(rows + reach * vector, received, first, start * vector, count * vector)
    known = max(min(pilots[2] - start, count), 0)
    gather(work.pilots, pilots, first, start, known)
    clear(work.pilots + known, count - known)
    if plan.values_stride:
        gather(work.values.flat, values, first, start * plan.value_size, count * plan.value_size)
    else:
        gather(work.values.flat, values, first, 0, plan.value_size)

    for i in range(count):
        for column in range(0, vector, 16):
            prefetch(rows, received, first, (start + ahead + i) * vector + column)
        old, new, newest = work.tape[i], work.tape[i + 1], work.received + (reach + i) * plan.chips
        head(plan, old, new, newest, work.pilots[i], work.values[i])
        rule.update(plan, old, new, newest, work.values[i])
        record(plan, new, work.trace[i])


@inline
def forward(rule: ModuleType, plan: Table, work: Record, first: int, tensors: tuple[Rows, ...]) -> None:
    received, past, pilots, state, values, trace, final, checkpoints = tensors
    row, size = work.tape.flat, plan.state_size
    gather(row, state, first, 0, size)
    for start in range(0, plan.length, plan.interval):
        if checkpoints[2]:
            scatter(row, checkpoints, first, start // plan.interval * size, size)
        _run_chunk(rule, plan, work, first, start, plan.interval, (received, past, pilots, values))
        count = min(plan.interval, plan.length - start)
        scatter(work.trace.flat, trace, first, start * plan.trace_size, count * plan.trace_size)
    scatter(row, final, first, 0, size)


@routine
def _reverse_chunk(rule: ModuleType, plan: Table, work: Record, count: int) -> None:
    for i in range(count - 1, -1, -1):
        old, new, values, values_grad = work.tape[i], work.tape[i + 1], work.values[i], work.values_grad[i]
        at = (plan.reach + i) * plan.chips
        newest, newest_grad = work.received + at, work.received_grad + at
        record_adjoint(plan, work.trace[i], work.grad)
        rule.update_adjoint(plan, old, new, newest, values, work.grad, newest_grad, values_grad)
        head_adjoint(plan, old, new, newest, values, work.trace[i].soft, work.grad, newest_grad, values_grad)


@inline
def backward(rule: ModuleType, plan: Table, work: Record, first: int, tensors: tuple[Rows, ...]) -> None:
    received, past, pilots, checkpoints, values, trace_grad, final_grad = tensors[:7]
    received_grad, past_grad, state_grad, values_grad = tensors[7:]
    size, vector, columns = plan.state_size, 2 * plan.chips, plan.value_size
    # A chunk's steps also reach the last rows of the chunk before it: `carry` takes those gradients there.
    rows_grad, carry, overhang = (
        flat(work.received_grad),
        flat(work.carry),
        plan.reach * vector * plan.input_grad,
    )
    gather(work.grad.flat, final_grad, first, 0, size)
    clear(work.grad.symbols, plan.reach)
    work.grad.residual_count = 0.0
    clear(work.values_grad.flat, columns)
    clear(carry, overhang)

    for chunk in range((plan.length - 1) // plan.interval, -1, -1):
        start = chunk * plan.interval
        count = min(plan.interval, plan.length - start)
        gather(work.tape.flat, checkpoints, first, chunk * size, size)
        _run_chunk(rule, plan, work, first, start, -plan.interval, (received, past, pilots, values))
        gather(work.trace.flat, trace_grad, first, start * plan.trace_size, count * plan.trace_size)
        clear(work.values_grad.flat, count * plan.values_stride)
        clear(rows_grad, count * vector * plan.input_grad)
        copy(rows_grad + count * vector, carry, overhang)
        _reverse_chunk(rule, plan, work, count)
        copy(carry, rows_grad, overhang)
        scatter(rows_grad + overhang, received_grad, first, start * vector, count * vector * plan.input_grad)
        scatter(work.values_grad.flat, values_grad, first, start * columns, count * plan.values_stride)

    scatter(carry, past_grad, first, 0, overhang)
    scatter(work.grad.flat, state_grad, first, 0, size)
    if not plan.values_stride:
        scatter(work.values_grad.flat, values_grad, first, 0, columns)
