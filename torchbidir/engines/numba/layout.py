"""Where each named quantity lies in a thread's workspace, as a table of integers that the kernels read.

Sizes and options are data rather than code, so one compiled kernel serves every M, D and weighting.
"""

from functools import lru_cache
from itertools import combinations

import numpy as np

from torchbidir.engines.plan import CG, HISTORIES, NLMS, RLS, Plan, offsets

# A field is one "real" or "complex" number, an array of "reals" or "complexes", or another record.
RECORDS = {
    "row": {
        # The state, as `Plan.state_sizes` packs it.
        "filter": "complexes", "symbols": "reals", "residual": "real", "residual_count": "real",
        "power": "real", "weights": "reals", "thresholds": "reals", "differences": "reals",
        "anchor": "complexes", "decays": "reals", "cross": "complexes", "correlation": "complexes",
        # What the head hands to the update.
        "energy": "real", "outputs": "complexes", "errors": "complexes", "rho": "reals", "masses": "reals",
        "near_targets": "complexes", "far_targets": "complexes", "factors": "reals", "gains": "reals",
        # What a step leaves for its adjoint.
        "signs": "reals", "turns": "reals", "reference": "complex", "miss": "complex", "decision": "real",
        "soft": "real", "precision": "real", "sizes": "reals", "coefficients": "complexes",
        "along": "complex", "rescaled": "real", "paused": "real", "target": "complexes", "spare": "complexes",
        "directions": "complexes", "residuals": "complexes", "images": "complexes",
        "alphas": "reals", "betas": "reals", "inverses": "reals",
    },
    "values": {
        "step_size": "real", "power_forgetting": "real", "forgetting": "real", "weighting_forgetting": "real",
        "weighting_threshold": "real", "detector_taps": "reals", "step_factors": "reals",
        "direction_factors": "reals",
    },
    "trace": {
        "soft": "real", "outputs": "complex", "symbols": "real", "weights": "reals", "errors": "complexes",
        "filter": "complexes",
    },
    "work": {
        "tape": "row", "received": "complexes", "pilots": "reals", "values": "values", "trace": "trace",
        "grad": "row", "received_grad": "complexes", "values_grad": "values", "carry": "complexes",
    },
}  # fmt: skip

INTEGERS = (
    *Plan._fields, "pairs", "reach", "lag", "interval", "length", "input_grad", "state_size", "value_size",
    "trace_size", "handed_size", "iteration_stride", "row_stride", "values_stride", "trace_stride",
    *(f"record_{name}" for name in HISTORIES),
)  # fmt: skip

SLOTS = {
    key: slot
    for slot, key in enumerate(
        [*INTEGERS, *((record, name) for record, fields in RECORDS.items() for name in fields), "ends"]
    )
}
"""The table's entries in order. From "ends" on it holds each pair's d and l."""


@lru_cache(maxsize=256)
def tabulate(
    plan: Plan, length: int, varying: bool, backward: bool, input_grad: bool
) -> tuple[np.ndarray, int]:
    """The table for `length` symbols, and the size of the workspace in lane vectors.

    `varying` says whether the hyperparameters change with time. Forward, the tape is one row that each step
    overwrites; backward, it has a row for every step between two checkpoints.
    """
    steps, vector = min(plan.interval, length), 2 * plan.chips
    state, handed, kept = plan.state_sizes(), _handed_sizes(plan), _kept_sizes(plan, backward)
    sizes = {
        "row": state | handed | kept,
        "values": {name.replace(".", "_"): size for name, size in plan.value_sizes().items()},
        "trace": plan.trace_sizes(),
    }
    row, values, trace = (sum(fields.values()) for fields in sizes.values())
    received, all_values = (plan.reach + steps) * vector, values * (steps if varying else 1)
    sizes["work"] = {
        "tape": row * (steps + 1 if backward else 1),
        "received": received,
        "pilots": steps,
        "values": all_values,
        "trace": trace * steps,
        "grad": row * backward,
        "received_grad": received * input_grad,
        "values_grad": all_values * backward,
        "carry": plan.reach * vector * input_grad,
    }
    entries: dict[object, int] = {
        "length": length,
        "input_grad": input_grad,
        "state_size": sum(state.values()),
        "value_size": values,
        "trace_size": trace,
        "handed_size": sum(handed.values()),
        "iteration_stride": plan.chips * backward,
        "row_stride": row * backward,
        "values_stride": values * varying,
        "trace_stride": trace,
    }
    entries |= {f"record_{name}": sizes["trace"][name] for name in HISTORIES}
    entries |= {name: getattr(plan, name) for name in INTEGERS if name not in entries}
    entries |= {(record, name): at for record in sizes for name, at in offsets(sizes[record]).items()}
    ends = [end for pair in combinations(range(max(plan.instants, 2)), 2) for end in pair]
    return np.array([entries[key] for key in list(SLOTS)[:-1]] + ends, np.int64), sum(sizes["work"].values())


def _handed_sizes(plan: Plan) -> dict[str, int]:
    """Fields whose gradients are summed within a step, and so are cleared before it. `energy` is first."""
    return {
        "energy": 1,
        "outputs": 2 * max(plan.reach + 1, 2),
        "errors": 2 * plan.pairs,
        "rho": plan.pairs,
        "masses": plan.lag + 1,
        "near_targets": 2 * plan.pairs,
        "far_targets": 2 * plan.pairs * plan.symmetric,
        "factors": (plan.lag + 1) * (plan.rule != NLMS),
        "gains": (plan.lag + 1) * (plan.rule != NLMS),
    }


def _kept_sizes(plan: Plan, backward: bool) -> dict[str, int]:
    vector = 2 * plan.chips
    iterates = vector * (plan.rule == CG) * (plan.iterations if backward else 1)
    terms = (plan.lag + 1) * (plan.rule == RLS)
    return {
        "signs": max(plan.reach + 1, 2),
        "turns": plan.pairs,
        "reference": 2,
        "miss": 2,
        "decision": 1,
        "soft": 1,
        "precision": 1,
        "sizes": plan.pairs,
        "coefficients": 2 * (plan.lag + 1),
        "along": 2,
        "rescaled": 1,
        "paused": 1,
        "target": vector,
        "spare": vector * (plan.rule != NLMS) * backward,
        "directions": iterates + vector * (plan.rule == RLS),
        "residuals": iterates + vector * (plan.rule == RLS) * backward,
        "images": iterates + vector * terms,
        "alphas": plan.iterations + terms,
        "betas": plan.iterations + terms,
        "inverses": plan.iterations,
    }
