"""The normal equations R·w = t that CG and RLS both solve."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbidir.engines import hermitian
from torchbidir.receivers.arithmetic import energy, push, unit_scale
from torchbidir.receivers.hyperparameters import Hyperparameter, Value
from torchbidir.receivers.pairs import Pairs, count_pairs
from torchbidir.receivers.receiver import Receiver
from torchbidir.receivers.state import State
from torchbidir.receivers.step import Values

REGULARIZATION = 10.0


@dataclass(frozen=True)
class Equations:
    """R·w = t, with R = gain·S[i − lag] + Σ_{d < lag} gains_d·r_d·r_dᴴ.

    Attributes:
        gain, gains: [B] and [B, lag].
        rows: [B, lag, M], r_d.
        target: [B, M], t.
    """

    gain: Tensor
    gains: Tensor
    rows: Tensor
    target: Tensor


class LeastSquares(Receiver):
    """S[i] = λ·S[i−1] + r₀r₀ᴴ, t_n ← λ·t_n + s_d·s_l·r_d·y_l*, R = Σ ρ_n·S[i−d] and t = Σ ρ_n·t_n.

    Every S[i − d] is the oldest of them plus a few rank-one terms, so one matrix is stored.
    """

    def __init__(
        self, forgetting: Value = 0.99, regularization: Value = REGULARIZATION, **options: Any
    ) -> None:
        super().__init__(**options)
        self.forgetting = Hyperparameter("forgetting", forgetting, 0.01, 1)
        self.regularization = Hyperparameter(
            "regularization", regularization, 1e-6, 1e6, "log", at_start=True
        )

    def start(self, first: Tensor, signature: Tensor | None, values: Values) -> State:
        state = super().start(first, signature, values)
        batch, chips = first.shape
        loading = values["regularization"] * energy(first) / chips
        return state.replace(
            correlation=torch.diag_embed(self._diagonal(loading).to(first.dtype)[:, None].expand(-1, chips)),
            cross=(loading[:, None] * state.filter)[:, None].expand(-1, count_pairs(self.instants), -1),
            decays=loading.new_ones(batch, update_lag(self.instants, self.symmetric)),
            power=chips * loading.detach(),
        )

    def update(self, state: State, pairs: Pairs, weights: Tensor, values: Values) -> State:
        lag = state.decays.shape[1]
        decays = self._decays(state, push(torch.where(pairs.heard, values["forgetting"], 1), state.decays))
        arrivals = (pairs.targets.conj()[..., None] * pairs.received[:, None]).sum(2)
        cross = decays[:, 0, None, None] * state.cross + arrivals
        state = state.replace(
            correlation=self._absorb(state.correlation, pairs.received[:, lag], decays[:, lag]),
            decays=decays[:, :lag],
            # tr S only scales the equations and sets thresholds, so the result has no gradient through it.
            power=(decays[:, 0] * state.power + pairs.energy).detach(),
        )

        gains = list((weights[..., None] * pairs.shares).sum(1).unbind(1)[: lag + 1])
        for d in range(lag):
            gains[d + 1] = gains[d + 1] + decays[:, d] * gains[d]
        target = (weights[..., None] * cross).sum(1)
        equations = Equations(gains[lag], torch.stack(gains, 1)[:, :lag], pairs.received[:, :lag], target)
        w = self.solve(state, equations, values)

        if not self.differential:
            return state.replace(filter=w, cross=cross)
        # t is linear in past filters: scaling w alone would let both shrink until they underflow.
        scale = unit_scale(w)
        return state.replace(filter=scale * w, cross=scale[..., None] * cross)

    def solve(self, state: State, equations: Equations, values: Values) -> Tensor:
        """The new filter [B, M]. `state` has the new correlation and the old filter."""
        raise NotImplementedError

    def _diagonal(self, loading: Tensor) -> Tensor:
        """The diagonal of the stored matrix when S = loading·I."""
        return loading

    def _decays(self, state: State, decays: Tensor) -> Tensor:
        """The forgetting factors to apply, given those asked for."""
        return decays

    def _absorb(self, matrix: Tensor, row: Tensor, decay: Tensor) -> Tensor:
        """The stored matrix after S ← decay·S + row·rowᴴ."""
        return hermitian.updated(matrix, decay, (torch.ones_like(decay), row))


def update_lag(instants: int, symmetric: bool) -> int:
    """The oldest instant whose row enters the update: the last is only ever a pair's far end."""
    return instants - 1 if symmetric else max(instants - 2, 0)
