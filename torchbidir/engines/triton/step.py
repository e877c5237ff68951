"""One symbol: the head, and then the plan's update."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton import least_squares, nlms
from torchbidir.engines.triton.arithmetic import Complex, plus
from torchbidir.engines.triton.head import Head, run_head, run_head_adjoint
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment, Packet, read
from torchbidir.engines.triton.state import State, load_state
from torchbidir.engines.triton.trace import Trace, recorded_filter_grad, recorded_head_grad


class Step(NamedTuple):
    state: State
    head: Head
    work: Any  # the rule's own


@triton.jit
def step(plan: Layout, axes: Axes, now: Moment, state: State, tape: tl.tensor) -> Step:
    """`tape` is where CG keeps its iterations for `step_adjoint`, or None."""
    head = run_head(plan, axes, now, state.filter, state.power, state.detector, state.weighting)
    if plan.least_squares:
        w, power, rule, work = least_squares.update(
            plan, axes, now, head, state.filter, state.power, state.rule, tape
        )
    else:
        w, power, rule, work = nlms.update(plan, axes, now, head, state.filter, state.power, state.rule)
    return Step(State(w, power, head.detection.state, head.weighting, rule), head, work)


@triton.jit
def step_adjoint(
    plan: Layout,
    axes: Axes,
    packet: Packet,
    time: tl.tensor,
    packed: tl.tensor,
    tape: tl.tensor,
    grad: State,
    trace_grad: Trace,
    settings_grad: tl.tensor,
) -> tuple[State, Complex]:
    """From `grad` of the state after, the gradients of the state in `packed` and of the rows."""
    now, state = read(plan, axes, packet, time), load_state(plan, axes, packed, time, False)
    after, head, work = step(plan, axes, now, state, tape)
    w_grad, power_grad = plus(grad.filter, recorded_filter_grad(axes, trace_grad, now.time)), grad.power
    if plan.least_squares:
        w_grad, rule_grad, head_grad = least_squares.update_adjoint(
            plan, axes, now, head, work, state.filter, after.filter, state.rule, tape,
            w_grad, grad.rule, settings_grad,
        )  # fmt: skip
        # Working out the head again leaves its registers to the matrices above.
        now, state = read(plan, axes, packet, time), load_state(plan, axes, packed, time, False)
        head = run_head(plan, axes, now, state.filter, state.power, state.detector, state.weighting)
    else:
        w_grad, power_grad, rule_grad, head_grad = nlms.update_adjoint(
            plan, axes, now, head, work, state.power, after.rule,
            w_grad, power_grad, grad.rule, settings_grad,
        )  # fmt: skip
    seeds = recorded_head_grad(axes, trace_grad, time)
    rows_grad, through_outputs, detector_grad, weighting_grad = run_head_adjoint(
        plan, axes, now, state.filter, state.power, state.weighting, head,
        head_grad, seeds, grad.detector, grad.weighting, settings_grad,
    )  # fmt: skip
    w_grad = plus(w_grad, through_outputs)
    return State(w_grad, power_grad, detector_grad, weighting_grad, rule_grad), rows_grad
