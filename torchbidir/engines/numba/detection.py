"""From the filter outputs to a decision and a soft value, and back."""

from torchbidir.engines.constants import RESIDUAL_FORGETTING, SOFT_LIMIT
from torchbidir.engines.numba.algebra import sign
from torchbidir.engines.numba.jit import inline
from torchbidir.engines.numba.lanes import Lanes, floor, fma, overlap, where
from torchbidir.engines.numba.records import Record, Table


@inline
def _window_is_full(plan: Table, row: Record) -> Lanes:
    product = row.signs[1]
    for k in range(2, plan.order + 1):
        product = product * row.signs[k]
    return product != 0.0


@inline
def detect(plan: Table, old: Record, new: Record, pilot: Lanes, values: Record) -> None:
    """Set the soft output and s₀. `pilot` is 0 where there is none."""
    y, s = new.outputs, new.signs
    reference = y[1]
    if plan.order:
        prediction = 0j
        for k in range(1, plan.order + 1):
            prediction = fma(values.detector_taps[k - 1] * s[k], y[k], prediction)
        reference = where(_window_is_full(plan, new), s[1] * prediction, reference)

    heard = where(new.energy <= floor(new.energy), 0.0, 1.0)
    valid = heard * abs(s[1])
    z = valid * overlap(reference, y[0])
    decision = where(z < 0.0, -1.0, 1.0)
    s[0] = heard * where(pilot != 0.0, pilot, where(s[1] < 0.0, -decision, decision))

    miss = fma(-decision, reference, y[0])
    residual = where(valid > 0.0, fma(RESIDUAL_FORGETTING, old.residual, overlap(miss, miss)), old.residual)
    count = where(valid > 0.0, fma(RESIDUAL_FORGETTING, old.residual_count, 1.0), old.residual_count)
    evidence = 4.0 * count * z
    certain = abs(evidence) >= SOFT_LIMIT * residual
    new.precision = where(certain, 0.0, 1.0 / residual)
    new.soft = where(certain, SOFT_LIMIT * sign(z), evidence * new.precision)
    new.residual, new.residual_count = residual, count
    new.reference, new.miss, new.decision = reference, miss, decision


@inline
def detect_adjoint(
    plan: Table, new: Record, values: Record, soft_grad: Lanes, grad: Record, values_grad: Record
) -> None:
    y, s = new.outputs, new.signs
    valid = abs(s[0] * s[1])
    z_grad = 4.0 * valid * new.residual_count * new.precision * soft_grad
    residual_grad = grad.residual - soft_grad * new.soft * new.precision
    grad.residual = where(valid > 0.0, RESIDUAL_FORGETTING * residual_grad, residual_grad)
    miss_grad = 2.0 * valid * residual_grad * new.miss
    grad.outputs[0] += fma(z_grad, new.reference, miss_grad)
    reference_grad = z_grad * y[0] - new.decision * miss_grad

    if plan.order:
        full = _window_is_full(plan, new)
        prediction_grad = where(full, s[1] * reference_grad, 0.0)
        reference_grad = where(full, 0.0, reference_grad)
        for k in range(1, plan.order + 1):
            values_grad.detector_taps[k - 1] += s[k] * overlap(y[k], prediction_grad)
            grad.outputs[k] += values.detector_taps[k - 1] * s[k] * prediction_grad
    grad.outputs[1] += reference_grad
