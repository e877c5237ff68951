"""The normalised least-mean-squares update."""

from typing import Any

import torch
from torch import Tensor

from torchbidir import checks
from torchbidir.receivers.arithmetic import energy, inner, ratio, root, unit_scale
from torchbidir.receivers.constants import ANCHOR_FORGETTING, RESIDUAL_FORGETTING, RUNAWAY, SEEDING, SURGE
from torchbidir.receivers.hyperparameters import Hyperparameter, Value
from torchbidir.receivers.pairs import Pairs
from torchbidir.receivers.receiver import Receiver
from torchbidir.receivers.state import State
from torchbidir.receivers.step import Values
from torchbidir.receivers.weighting import Mixing

FREE, ANCHORED, TRACKED, UNIT_NORM = range(4)


class BidirectionalNLMS(Receiver):
    """Bidirectional NLMS, in O(D·M) a symbol.

    M ← λ_M·M + (1 − λ_M)·‖r₀‖², g = Σ ρ_n·s_l·r_d·e_n*, w ← w + (μ/M)·g, and then the constraint.

    Args:
        step_size: μ, from 1e-6 to 1e3.
        constraint: What keeps w from shrinking to 0. "anchor" removes from g its part along the signature,
            or along a tracked one if none is given. "power" is the paper's: it rescales w, and drifts off the
            wanted user after some thousands of symbols.
        power_forgetting: λ_M, from 0 to 1.
        **options: Those of `Receiver`: instants, weighting, symmetric, detector, modulation and engine.

    >>> import torchbidir as tb
    >>> packets = tb.Uplink(snr_db=20, fading_rate=0.01).sample(32, symbols=400, seed=0)
    >>> receiver = tb.BidirectionalNLMS(step_size=0.3, weighting=tb.Mixing())
    >>> out = receiver(packets.received, packets.symbols[:, :150], signature=packets.signature)
    >>> bool(tb.ber(out.soft[:, 150:], packets.data[:, 150:]) < 0.03)
    True
    """

    def __init__(
        self,
        step_size: Value = 0.1,
        constraint: str = "anchor",
        power_forgetting: Value = 0.99,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.step_size = Hyperparameter("step_size", step_size, 1e-6, 1e3, "log")
        self.constraint = checks.choice("constraint", constraint, ("anchor", "power"))
        self.power_forgetting = Hyperparameter("power_forgetting", power_forgetting, 0, 1)

    def start(self, first: Tensor, signature: Tensor | None, values: Values) -> State:
        state = super().start(first, signature, values)
        return state.replace(anchor=state.filter)

    def update(self, state: State, pairs: Pairs, weights: Tensor, values: Values) -> State:
        constraint = self._constraint(state.tracked)
        forgetting = torch.where(pairs.heard, values["power_forgetting"], 1)
        power = forgetting * state.power + (1 - forgetting) * pairs.energy
        level = torch.where(power < pairs.energy / SURGE, pairs.energy / SURGE, power)[:, None]
        step, descent, anchor = (
            values["step_size"][:, None],
            ratio(pairs.descent(weights), level),
            state.anchor,
        )

        if constraint == TRACKED:
            anchor = torch.where(pairs.present[:, :1], ANCHOR_FORGETTING * anchor, anchor)
            anchor = anchor + ratio(_sighting(pairs), level)
            # The filter starts far from the wanted user. While the stream is young it takes longer steps,
            # holds the anchor loosely, and is seeded with the rows, in which only that user adds up.
            youth = 1 - (1 - RESIDUAL_FORGETTING) * state.residual_count[:, None]
            step = step + youth / (1 if isinstance(self.weighting, Mixing) else weights.shape[1])
            seed = SEEDING * youth**4 * pairs.symbols[:, :1].conj() * ratio(pairs.received[:, 0], root(level))
            change = step * (descent - (1 - youth) * _along(anchor, descent)) + seed
        else:
            change = step * (descent - _along(anchor, descent) if constraint == ANCHORED else descent)

        w = state.filter + change
        if constraint in (TRACKED, UNIT_NORM):
            w = w * unit_scale(w)
        else:
            w = torch.where((energy(w) > RUNAWAY * energy(anchor))[:, None], anchor, w)
        return state.replace(filter=w, power=power, anchor=anchor)

    def _constraint(self, tracked: bool) -> int:
        if not self.differential:
            return FREE
        return UNIT_NORM if self.constraint == "power" else TRACKED if tracked else ANCHORED


def _along(anchor: Tensor, vector: Tensor) -> Tensor:
    return anchor * ratio(inner(anchor, vector), energy(anchor))[:, None]


def _sighting(pairs: Pairs) -> Tensor:
    """s₀·s₁·(r₀·y₁* + r₁·y₀*)/2, whose mean lies along the wanted user's signature."""
    turn = pairs.turns[:, :1]
    newer, older = pairs.received[:, 0], pairs.received[:, 1]
    return (newer * (turn * pairs.far[:, :1]).conj() + older * turn * pairs.near[:, :1].conj()) / 2
