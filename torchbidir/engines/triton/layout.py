"""A plan as the kernels see it, and the plans that they cover. Nothing here loads Triton."""

from functools import cache
from typing import NamedTuple

from torchbidir.engines.plan import ANCHORED, CG, MIXING, NLMS, SWITCHING, TRACKED, UNIT_NORM, Plan, offsets

MAX_CHIPS = 64
MAX_TILE = MAX_CHIPS**2


class StateColumns(NamedTuple):
    """Where each field starts in the packed state."""

    filter: int
    symbols: int
    residual: int
    residual_count: int
    power: int
    weights: int
    thresholds: int
    differences: int
    anchor: int
    decays: int
    cross: int
    correlation: int


class ValueColumns(NamedTuple):
    """Where each hyperparameter starts in a row of values."""

    step_size: int
    power_forgetting: int
    forgetting: int
    weighting_forgetting: int
    weighting_threshold: int
    detector_taps: int
    step_factors: int
    direction_factors: int


class Layout(NamedTuple):
    """All that a kernel is compiled for. A block is a size rounded up to a power of two."""

    chips: int
    instants: int
    reach: int
    lag: int
    pairs: int
    window: int
    order: int
    iterations: int
    interval: int
    chip_block: int
    instant_block: int
    pair_block: int
    window_block: int
    least_squares: bool
    unfolded: bool
    symmetric: bool
    mixing: bool
    switching: bool
    anchored: bool
    tracked: bool
    unit_norm: bool
    state_size: int
    value_size: int
    state: StateColumns
    column: ValueColumns

    @property
    def tile(self) -> int:
        """The numbers in the largest real tile."""
        widest = max(self.chip_block, self.instant_block, self.pair_block)
        tallest = widest if self.least_squares else self.instant_block
        return max(widest * tallest, self.window_block * self.pair_block)

    @property
    def warps(self) -> int:
        """As few as hold the tiles in registers, because a sum across warps goes through shared memory."""
        return min(max(self.tile // 128, 1), 8)


@cache
def lay_out(plan: Plan) -> Layout:
    """The layout of `plan`. What is recorded is no part of it, so one binary serves every call."""
    state, values = plan.state_sizes(), plan.value_sizes()
    return Layout(
        chips=plan.chips,
        instants=plan.instants,
        reach=plan.reach,
        lag=plan.lag,
        pairs=plan.pairs,
        window=plan.window,
        order=plan.order,
        iterations=plan.iterations,
        interval=plan.interval,
        chip_block=_block(plan.chips),
        instant_block=_block(plan.reach + 1),
        pair_block=_block(plan.pairs),
        window_block=_block(plan.window),
        least_squares=plan.rule == CG,
        unfolded=bool(plan.unfolded),
        symmetric=bool(plan.symmetric),
        mixing=plan.weighting == MIXING,
        switching=plan.weighting == SWITCHING,
        anchored=plan.constraint in (ANCHORED, TRACKED),
        tracked=plan.constraint == TRACKED,
        unit_norm=plan.constraint in (TRACKED, UNIT_NORM),
        state_size=sum(state.values()),
        value_size=sum(values.values()),
        state=StateColumns(**offsets(state)),
        column=ValueColumns(**{name.replace(".", "_"): start for name, start in offsets(values).items()}),
    )


def gap(plan: Plan) -> str | None:
    """Why the kernels do not cover `plan`, if they do not."""
    if plan.rule not in (NLMS, CG):
        return "it has no kernel for RLS"
    if plan.chips > MAX_CHIPS:
        return f"it covers up to {MAX_CHIPS} chips, and received has {plan.chips}"
    longest = MAX_TILE // _block(plan.pairs)
    if plan.window > longest:
        return f"with {plan.instants} instants it covers a switching window of up to {longest}"
    return None


def _block(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()
