"""The half of a step that every rule shares: filter, detect, form the pairs and weigh them."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import (
    Complex,
    across,
    combine,
    dot,
    down,
    floor,
    pick_real,
    plus,
    project,
    scaled,
    times,
    zeros_like,
)
from torchbidir.engines.triton.detection import Detection, Detector, detect, detect_adjoint
from torchbidir.engines.triton.layout import Layout
from torchbidir.engines.triton.packet import Axes, Moment
from torchbidir.engines.triton.pairs import Pairs, form_pairs, form_pairs_adjoint
from torchbidir.engines.triton.weighting import Weighting, mix, mix_adjoint, switch, switch_adjoint


class Head(NamedTuple):
    outputs: Complex  # [H], y_d
    energy: tl.tensor  # ‖r₀‖²
    heard: tl.tensor
    detection: Detection
    pairs: Pairs
    weighting: Weighting
    weights: tl.tensor  # [P], 0 for a pair that is not present


class HeadGrad(NamedTuple):
    """What an update's adjoint hands back: the gradients of all that it read."""

    rows: Complex
    outputs: Complex
    targets: Complex
    weights: tl.tensor


class TraceGrad(NamedTuple):
    """The gradients of one symbol's results of the head; zeros for those not recorded."""

    soft: tl.tensor
    output: Complex
    weights: tl.tensor
    errors: Complex


@triton.jit
def run_head(
    plan: Layout,
    axes: Axes,
    now: Moment,
    w: Complex,
    power: tl.tensor,
    detector: Detector,
    weighting: Weighting,
) -> Head:
    outputs = project(w, now.rows)
    energy = pick_real(axes.instant == 0, tl.sum(dot(now.rows, now.rows), 1), 0)
    heard = ~(energy <= floor(energy))
    detection = detect(plan, axes, now, detector, outputs, heard)
    pairs = form_pairs(plan, axes, outputs, detection.state.symbols)
    weights = pairs.present.to(energy.dtype)
    if plan.mixing:
        weighting, chosen = mix(plan, now, weighting, pairs)
        weights *= chosen
    if plan.switching:
        weighting, chosen = switch(plan, now, weighting, pairs, power)
        weights *= chosen
    return Head(outputs, energy, heard, detection, pairs, weighting, weights)


@triton.jit
def run_head_adjoint(
    plan: Layout,
    axes: Axes,
    now: Moment,
    w: Complex,
    power: tl.tensor,
    weighting: Weighting,
    head: Head,
    grad: HeadGrad,
    trace_grad: TraceGrad,
    detector_grad: Detector,
    weighting_grad: Weighting,
    settings_grad: tl.tensor,
) -> tuple[Complex, Complex, Detector, Weighting]:
    """The gradients of the rows, and of the filter, the detector and the weighting before this symbol."""
    pairs, errors_grad = head.pairs, trace_grad.errors
    near_grad, far_grad = zeros_like(pairs.near), zeros_like(pairs.far)
    chosen_grad = tl.where(pairs.present, grad.weights + trace_grad.weights, 0.0)
    if plan.mixing:
        weighting_grad, through_sizes = mix_adjoint(
            plan, now, weighting, pairs, weighting_grad, chosen_grad, settings_grad
        )
        errors_grad = plus(errors_grad, through_sizes)
    if plan.switching:
        weighting_grad, difference_grad = switch_adjoint(
            plan, now, weighting, head.weighting, pairs, power, weighting_grad, chosen_grad, settings_grad
        )
        near_grad, far_grad = scaled(2 * difference_grad, pairs.near), scaled(-2 * difference_grad, pairs.far)

    through_pairs = form_pairs_adjoint(plan, axes, pairs, near_grad, far_grad, errors_grad, grad.targets)
    detector_grad, through_detection = detect_adjoint(
        plan,
        axes,
        head.detection,
        head.outputs,
        detector_grad,
        trace_grad.soft,
        trace_grad.output,
        settings_grad,
    )
    outputs_grad = plus(grad.outputs, plus(through_pairs, through_detection))
    rows_grad = plus(grad.rows, times(down(outputs_grad), across(w)))
    return rows_grad, combine(outputs_grad, now.rows), detector_grad, weighting_grad
