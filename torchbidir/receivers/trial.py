"""The first time that "auto" picks Triton for a plan, it tries the kernels on a tiny case."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from torchbidir.engines.agreement import compare, root_cause
from torchbidir.engines.plan import CG, FREE, MIXING, SWITCHING, TRACKED, UNIT_NORM, Plan
from torchbidir.receivers import baselines, cg, detection, nlms, weighting
from torchbidir.receivers.receiver import Receiver

_verdicts: dict[tuple[Plan, torch.device, torch.dtype], bool] = {}
_lock = threading.Lock()


@torch.compiler.assume_constant_result
def passes(numbers: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> bool:
    """Whether Triton computes the plan with these `numbers` rightly. If it does not, warn, once."""
    key = (Plan(*numbers), device, dtype)
    with _lock:
        if key not in _verdicts:
            # A new thread is free of the caller's no_grad, autocast, checkpointing and dispatch modes.
            with ThreadPoolExecutor(1) as pool:
                fault = pool.submit(_fault, *key).result()
            _verdicts[key] = fault is None
            if fault is not None:
                warnings.warn(
                    f"the Triton engine failed its first-use check on {device} in {dtype}: {fault}. "
                    "The far slower reference engine runs instead; `torchbidir check` tests every engine",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return _verdicts[key]


def _fault(plan: Plan, device: torch.device, dtype: torch.dtype) -> str | None:
    # The case is long enough to pass a checkpoint.
    length, signature = plan.interval + 4, plan.constraint != TRACKED
    try:
        differences = compare(stand_in(plan), plan.chips, length, device, dtype, signature)
    except Exception as error:
        return root_cause(error)
    return " and ".join(difference.fault for difference in differences if difference.fault) or None


def stand_in(plan: Plan) -> Receiver:
    """A receiver with this plan and mild hyperparameters: the user's own might make it diverge."""
    detector = detection.Predictive(plan.order, [0.5**k for k in range(plan.order)]) if plan.order else None
    options: dict[str, Any] = {"engine": "triton"}
    if plan.rule == CG:
        options |= {"iterations": plan.iterations, "regularization": 30.0}
    if plan.unfolded:
        options |= {"unfolded": True, "step_factors": [0.8] * plan.iterations}
        options["direction_factors"] = [0.5] * (plan.iterations - 1) or None
    if plan.instants == 1:
        return (baselines.ConventionalCG if plan.rule == CG else baselines.ConventionalNLMS)(**options)
    if plan.constraint == FREE:
        return baselines.MatchedFilter(detector=detector, **options)

    options |= {"instants": plan.instants, "symmetric": bool(plan.symmetric), "detector": detector}
    if plan.weighting == MIXING:
        options["weighting"] = weighting.Mixing(0.8)
    if plan.weighting == SWITCHING:
        options["weighting"] = weighting.Switching(2.0, 0.6, plan.window)
    if plan.rule == CG:
        return cg.BidirectionalCG(**options)
    return nlms.BidirectionalNLMS(
        0.3 / plan.pairs, "power" if plan.constraint == UNIT_NORM else "anchor", **options
    )
