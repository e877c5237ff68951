"""Mixing and switching, with their adjoints. They scale `rho`, which arrives as 1 for a present pair."""

from torchbidir.engines.constants import GATE_REACH, GATE_SLOPE
from torchbidir.engines.numba.algebra import reciprocal, root, sigmoid_slope, sign
from torchbidir.engines.numba.jit import inline, routine
from torchbidir.engines.numba.lanes import Lanes, fma, overlap, where
from torchbidir.engines.numba.records import Record, Table


@inline
def _compare_errors(plan: Table, row: Record) -> tuple[Lanes, Lanes]:
    """1/e_T, and whether the weights move: every pair is present and some error is not zero."""
    total, present = row.sizes[0], row.turns[0]
    for n in range(1, plan.pairs):
        total, present = total + row.sizes[n], present * row.turns[n]
    return reciprocal(total), (present != 0.0) & (total > 0.0)


@inline
def mix(plan: Table, old: Record, new: Record, values: Record) -> None:
    for n in range(plan.pairs):
        new.sizes[n] = root(overlap(new.errors[n], new.errors[n]))
    inverse, comparable = _compare_errors(plan, new)
    keep = where(comparable, values.weighting_forgetting, 1.0)
    renewal = (1.0 - keep) * (1 / (plan.pairs - 1))
    for n in range(plan.pairs):
        new.weights[n] = fma(renewal, fma(-inverse, new.sizes[n], 1.0), keep * old.weights[n])
        new.rho[n] *= new.weights[n]


@routine
def mix_adjoint(
    plan: Table, old: Record, new: Record, values: Record, grad: Record, values_grad: Record
) -> None:
    inverse, comparable = _compare_errors(plan, new)
    keep, share = where(comparable, values.weighting_forgetting, 1.0), 1 / (plan.pairs - 1)
    keep_grad = mean_grad = 0.0
    for n in range(plan.pairs):
        grad.weights[n] += abs(new.turns[n]) * grad.rho[n]
        keep_grad += grad.weights[n] * (old.weights[n] - share * (1.0 - inverse * new.sizes[n]))
        mean_grad += grad.weights[n] * inverse * new.sizes[n]
    values_grad.weighting_forgetting += where(comparable, keep_grad, 0.0)
    for n in range(plan.pairs):
        size_grad = (1.0 - keep) * share * inverse * (mean_grad - grad.weights[n])
        grad.errors[n] += size_grad * (reciprocal(new.sizes[n]) * new.errors[n])
        grad.weights[n] *= keep


@inline
def switch(plan: Table, old: Record, new: Record, values: Record) -> None:
    pairs, level = plan.pairs, old.power
    inverse, share = reciprocal(level), 1 / plan.window
    for n in range(pairs):
        # The old differences come first, since they do not wait for this step's outputs.
        squares = 0.0
        for k in range(plan.window - 1, 0, -1):
            at = k * pairs + n
            new.differences[at] = kept = old.differences[at - pairs]
            squares = fma(inverse * kept, inverse * kept, squares)
        near, far = new.outputs[plan.ends[2 * n]], new.outputs[plan.ends[2 * n + 1]]
        new.differences[n] = difference = new.rho[n] * (overlap(near, near) - overlap(far, far))
        new.sizes[n] = level * root(share * fma(inverse * difference, inverse * difference, squares))
        keep = where(new.rho[n] > 0.0, values.weighting_forgetting, 1.0)
        new.thresholds[n] = fma(
            (1.0 - keep) * values.weighting_threshold, new.sizes[n], keep * old.thresholds[n]
        )
        new.rho[n] = where(abs(difference) < new.thresholds[n], new.rho[n], 0.0)


@routine
def switch_adjoint(
    plan: Table, old: Record, new: Record, values: Record, grad: Record, values_grad: Record
) -> None:
    pairs, nu = plan.pairs, values.weighting_threshold
    for n in range(pairs):
        present, difference, rms = abs(new.turns[n]), new.differences[n], new.sizes[n]
        inverse = where(abs(difference) < GATE_REACH * new.thresholds[n], reciprocal(new.thresholds[n]), 0.0)
        ratio = abs(difference) * inverse
        size_grad = -GATE_SLOPE * sigmoid_slope(GATE_SLOPE * (1.0 - ratio)) * present * grad.rho[n] * inverse
        threshold_grad = grad.thresholds[n] - size_grad * ratio

        keep = where(present > 0.0, values.weighting_forgetting, 1.0)
        values_grad.weighting_forgetting += present * threshold_grad * (old.thresholds[n] - nu * rms)
        values_grad.weighting_threshold += (1.0 - keep) * threshold_grad * rms
        grad.thresholds[n] = keep * threshold_grad

        rms_grad, per_rms = (1.0 - keep) * nu * threshold_grad * (1 / plan.window), reciprocal(rms)
        leaving = 0.0
        for k in range(plan.window - 1, -1, -1):
            at = k * pairs + n
            leaving, grad.differences[at] = (
                fma(rms_grad, per_rms * new.differences[at], grad.differences[at]),
                leaving,
            )
        difference_grad = 2.0 * present * fma(sign(difference), size_grad, leaving)
        near, far = plan.ends[2 * n], plan.ends[2 * n + 1]
        grad.outputs[near] += difference_grad * new.outputs[near]
        grad.outputs[far] -= difference_grad * new.outputs[far]
