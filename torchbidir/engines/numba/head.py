"""The part of a step that every rule shares: outputs, decision, errors, weights and targets.

`old` and `new` are the rows of the tape before and after the step, and are the same row when no gradient is
wanted, so a field of `old` is read before it is written in `new`. `received` points at r₀, with r_d lying
d·M earlier. An adjoint turns `grad` from the gradient of `new` into that of `old`.
"""

from torchbidir.engines.numba.algebra import add, clear, copy, dot, dot_and_energy, two_dots
from torchbidir.engines.numba.detection import detect, detect_adjoint
from torchbidir.engines.numba.jit import inline
from torchbidir.engines.numba.lanes import Lanes, conj, fma
from torchbidir.engines.numba.records import Array, Record, Table
from torchbidir.engines.numba.weighting import mix, mix_adjoint, switch, switch_adjoint
from torchbidir.engines.plan import MIXING, SWITCHING


@inline
def head(plan: Table, old: Record, new: Record, received: Array, pilot: Lanes, values: Record) -> None:
    chips, y, s = plan.chips, new.outputs, new.signs
    # A conventional receiver is a differential one whose previous output and symbol are always 1.
    y[1] = s[1] = 1.0
    y[0], new.energy = dot_and_energy(old.filter, received, chips)
    if plan.reach & 1:
        y[1] = dot(old.filter, received - chips, chips)
    for k in range(1 + (plan.reach & 1), plan.reach, 2):
        y[k], y[k + 1] = two_dots(old.filter, received - k * chips, received - (k + 1) * chips, chips)
    for k in range(plan.reach):
        s[k + 1] = old.symbols[k]
    detect(plan, old, new, pilot, values)
    for k in range(plan.reach):
        new.symbols[k] = s[k]

    for n in range(plan.pairs):
        near, far = plan.ends[2 * n], plan.ends[2 * n + 1]
        new.turns[n] = s[near] * s[far]
        new.rho[n] = abs(new.turns[n])
        new.errors[n] = new.rho[n] * fma(s[near], y[far], -s[far] * y[near])
    if plan.weighting == MIXING:
        mix(plan, old, new, values)
    elif plan.weighting == SWITCHING:
        switch(plan, old, new, values)

    share = 0.5 if plan.symmetric else 1.0
    clear(new.masses, plan.lag + 1)
    for n in range(plan.pairs):
        near, far = plan.ends[2 * n], plan.ends[2 * n + 1]
        new.near_targets[n] = share * new.turns[n] * y[far]
        new.masses[near] += share * new.rho[n]
        if plan.symmetric:
            new.far_targets[n] = share * new.turns[n] * y[near]
            new.masses[far] += share * new.rho[n]


@inline
def head_adjoint(
    plan: Table,
    old: Record,
    new: Record,
    received: Array,
    values: Record,
    soft_grad: Lanes,
    grad: Record,
    received_grad: Array,
    values_grad: Record,
) -> None:
    chips, s, share = plan.chips, new.signs, 0.5 if plan.symmetric else 1.0
    for n in range(plan.pairs):
        near, far = plan.ends[2 * n], plan.ends[2 * n + 1]
        grad.outputs[far] += share * new.turns[n] * grad.near_targets[n]
        grad.rho[n] += share * grad.masses[near]
        if plan.symmetric:
            grad.outputs[near] += share * new.turns[n] * grad.far_targets[n]
            grad.rho[n] += share * grad.masses[far]

    if plan.weighting == MIXING:
        mix_adjoint(plan, old, new, values, grad, values_grad)
    elif plan.weighting == SWITCHING:
        switch_adjoint(plan, old, new, values, grad, values_grad)
    for n in range(plan.pairs):
        near, far = plan.ends[2 * n], plan.ends[2 * n + 1]
        error_grad = abs(new.turns[n]) * grad.errors[n]
        grad.outputs[far] += s[near] * error_grad
        grad.outputs[near] -= s[far] * error_grad

    detect_adjoint(plan, new, values, soft_grad, grad, values_grad)
    for k in range(plan.reach + 1):
        add(grad.filter, conj(grad.outputs[k]), received - k * chips, chips)
    if plan.input_grad:
        add(received_grad, 2.0 * grad.energy, received, chips)
        for k in range(plan.reach + 1):
            add(received_grad - k * chips, grad.outputs[k], old.filter, chips)


@inline
def record(plan: Table, new: Record, trace: Record) -> None:
    trace.soft = new.soft
    if plan.recorded:
        if plan.record_outputs:
            trace.outputs = new.outputs[0]
        if plan.record_symbols:
            trace.symbols = new.signs[0]
        copy(trace.weights, new.rho, plan.record_weights)
        copy(trace.errors, new.errors, plan.record_errors // 2)
        copy(trace.filter, new.filter, plan.record_filter // 2)


@inline
def record_adjoint(plan: Table, trace_grad: Record, grad: Record) -> None:
    """Start a step's adjoint: clear what it sums, and take in the gradients of the histories."""
    clear(grad.flat + plan.state_size, plan.handed_size)
    if plan.recorded:
        if plan.record_outputs:
            grad.outputs[0] = trace_grad.outputs
        copy(grad.rho, trace_grad.weights, plan.record_weights)
        copy(grad.errors, trace_grad.errors, plan.record_errors // 2)
        for m in range(plan.record_filter // 2):
            grad.filter[m] += trace_grad.filter[m]
