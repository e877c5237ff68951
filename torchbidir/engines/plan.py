"""What a fused kernel is asked to compute, and where each quantity lies in its flat arguments."""

from typing import NamedTuple

NLMS, CG, RLS = range(3)
UNWEIGHTED, MIXING, SWITCHING = range(3)
FREE, ANCHORED, TRACKED, UNIT_NORM = range(4)

HISTORIES = ("outputs", "symbols", "weights", "errors", "filter")


class Plan(NamedTuple):
    """A receiver's structure as plain integers, which pass through `torch.library` and into a kernel."""

    rule: int
    chips: int
    instants: int  # 1 is a conventional receiver: coherent detection, trained on the symbols themselves
    constraint: int
    symmetric: int = 0
    weighting: int = UNWEIGHTED
    window: int = 0  # of switching's RMS
    order: int = 0  # of the predictive detector; 0 is the plain one
    iterations: int = 0
    unfolded: int = 0
    recorded: int = 0  # bit k asks for HISTORIES[k]

    @property
    def pairs(self) -> int:
        return count_pairs(self.instants)

    @property
    def reach(self) -> int:
        """How many earlier symbols a step reads."""
        return max(self.instants - 1, self.order)

    @property
    def lag(self) -> int:
        return update_lag(self.instants, bool(self.symmetric))

    @property
    def interval(self) -> int:
        """Symbols between checkpoints. For a matrix it grows with M, so they stay near the input's size."""
        return 16 if self.rule == NLMS else min(max(16, self.chips), 64)

    def state_sizes(self) -> dict[str, int]:
        """Real numbers per field of the packed state, in order.

        A complex number is two neighbours. `correlation` is its lower triangle, row by row.
        """
        vector, matrix = 2 * self.chips, self.rule != NLMS
        return {
            "filter": vector,
            "symbols": self.reach,
            "residual": 1,
            "residual_count": 1,
            "power": 1,
            "weights": self.pairs if self.weighting == MIXING else 0,
            "thresholds": self.pairs if self.weighting == SWITCHING else 0,
            "differences": self.window * self.pairs,
            "anchor": 0 if matrix else vector,
            "decays": self.lag if matrix else 0,
            "cross": self.pairs * vector if matrix else 0,
            "correlation": self.chips * (self.chips + 1) if matrix else 0,
        }

    def value_sizes(self) -> dict[str, int]:
        """Columns per hyperparameter in the table of values, in order."""
        nlms, switching = int(self.rule == NLMS), int(self.weighting == SWITCHING)
        return {
            "step_size": nlms,
            "power_forgetting": nlms,
            "forgetting": 1 - nlms,
            "weighting.forgetting": int(self.weighting != UNWEIGHTED),
            "weighting.threshold": switching,
            "detector.taps": self.order,
            "step_factors": self.iterations if self.unfolded else 0,
            "direction_factors": self.iterations - 1 if self.unfolded else 0,
        }

    def trace_sizes(self) -> dict[str, int]:
        """Columns per result in the trace, in order: the soft output, then the histories asked for."""
        sizes = (2, 1, self.pairs, 2 * self.pairs, 2 * self.chips)
        asked = {name: sizes[bit] if self.recorded & (1 << bit) else 0 for bit, name in enumerate(HISTORIES)}
        return {"soft": 1, **asked}


def count_pairs(instants: int) -> int:
    """P = D(D − 1)/2. A conventional receiver has one error, and so counts as one pair."""
    return max(instants * (instants - 1) // 2, 1)


def update_lag(instants: int, symmetric: bool) -> int:
    """The oldest instant whose row enters the update: the last is only ever a pair's far end."""
    return instants - 1 if symmetric else max(instants - 2, 0)


def offsets(sizes: dict[str, int]) -> dict[str, int]:
    """Where each of `sizes` starts when they lie end to end."""
    starts, end = {}, 0
    for name, size in sizes.items():
        starts[name], end = end, end + size
    return starts
