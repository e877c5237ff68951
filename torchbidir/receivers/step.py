"""One symbol of an adaptive receiver in plain PyTorch: the definition that every engine is held to."""

from itertools import combinations

import torch
from torch import Tensor

from torchbidir import checks
from torchbidir.receivers.arithmetic import energy, floor, inner, push, unit_scale
from torchbidir.receivers.component import Component
from torchbidir.receivers.detection import Predictive, compare
from torchbidir.receivers.pairs import Pairs, count_pairs, form_pairs
from torchbidir.receivers.state import Output, State, decide
from torchbidir.receivers.weighting import Weighting

Values = dict[str, Tensor]


class Recursion(Component):
    """Detect, form the pairs, weigh them, update. `Receiver` runs this over whole packets."""

    differential = True
    """Whether the data is in the change between symbols, rather than in the symbols themselves."""

    ends: Tensor

    def __init__(
        self,
        instants: int,
        weighting: Weighting | None,
        symmetric: bool,
        detector: Predictive | None,
        modulation: str,
    ) -> None:
        super().__init__()
        if not isinstance(weighting, Weighting | None):
            raise TypeError(f"weighting must be None, tb.Mixing() or tb.Switching(), got {weighting!r}")
        if not isinstance(detector, Predictive | None):
            raise TypeError(f"detector must be None or tb.Predictive(order), got {detector!r}")
        self.instants = checks.integer("instants", instants, *((2, 8) if self.differential else (1, 1)))
        self.weighting = None if weighting is None else weighting.for_pairs(count_pairs(instants))
        self.symmetric = checks.flag("symmetric", symmetric)
        self.detector = detector
        self.modulation = checks.choice(
            "modulation", modulation, ("dbpsk", "dqpsk") if self.differential else ("bpsk",)
        )
        ends = list(combinations(range(instants), 2)) or [(0, 0)]
        self.register_buffer("ends", torch.tensor(ends).T.contiguous(), persistent=False)

    def start(self, first: Tensor, signature: Tensor | None, values: Values) -> State:
        """The state before a stream whose first row heard is `first` [B, M].

        The filter is the signature at unit norm, or that row where there is none, and `power` is the row's
        energy. `values` holds the `at_start` hyperparameters. Override it to add to the state.
        """
        batch, chips = first.shape
        reach = max(self.instants - 1, 0 if self.detector is None else self.detector.order)
        direction = first if signature is None else signature
        power = energy(first)
        direction = direction * unit_scale(direction)
        unused = power.new_zeros(batch, 0)
        state = State(
            # A conventional filter aims at outputs of ±1, whatever the level of the input.
            filter=direction if self.differential else direction * unit_scale(first),
            window=first.new_zeros(batch, reach, chips),
            symbols=(first if self.modulation == "dqpsk" else power).new_zeros(batch, reach),
            residual=power.new_zeros(batch),
            residual_count=power.new_zeros(batch),
            power=power,
            weights=unused,
            thresholds=unused,
            differences=unused,
            anchor=unused,
            decays=unused,
            cross=unused,
            correlation=unused,
            recent=first.new_zeros(batch, 0),
            extra={},
            position=0,
            tracked=signature is None,
        )
        if self.weighting is None:
            return state
        return self.weighting.start(state, count_pairs(self.instants), _of("weighting", values))

    def step(self, state: State, received: Tensor, pilot: Tensor | None, values: Values) -> Output:
        """Take one symbol: its chips [B, M], its pilot [B] (0 or None for none), and each value [B or 1]."""
        rows = push(received, state.window.flip(1))
        outputs = inner(state.filter[:, None], rows)
        level = energy(received)
        heard = ~(level <= floor(level))

        soft, symbol, state = self.detect(state, outputs, heard, values)
        if pilot is not None:
            symbol = torch.where(pilot != 0, pilot, symbol)
        symbols = push(heard * symbol, state.symbols.detach())

        span = slice(self.instants)
        pairs = form_pairs(rows[:, span], outputs[:, span], symbols[:, span], level, self.symmetric)
        weights = pairs.present.to(level.dtype)
        if self.weighting is not None:
            chosen, state = self.weighting.weigh(state, pairs, _of("weighting", values))
            weights = weights * chosen

        state = self.update(state, pairs, weights, values)
        state = state.replace(
            window=rows[:, :-1].flip(1),
            symbols=symbols[:, :-1],
            recent=torch.cat([state.recent, symbols[:, :1].conj() * outputs[:, :1]], 1)[:, 1:],
            position=state.position + 1,
        )
        history = {
            "outputs": outputs[:, 0],
            "symbols": symbols[:, 0],
            "weights": weights,
            "errors": pairs.errors,
            "filter": state.filter,
        }
        return Output(soft, decide(soft), state, history)

    def detect(
        self, state: State, outputs: Tensor, heard: Tensor, values: Values
    ) -> tuple[Tensor, Tensor, State]:
        """The soft output, the decided symbol s₀ and the new state, from y₀, y₁, … [B, H + 1]."""
        symbols = state.symbols.detach()
        if not self.differential:
            reference, valid, previous = torch.ones_like(outputs[:, 0]), heard, torch.ones_like(state.power)
        else:
            known = symbols[:, 0] != 0
            reference, valid, previous = outputs[:, 1], heard & known, torch.where(known, symbols[:, 0], 1)
        if self.detector is not None:
            reference = self.detector.reference(outputs[:, 1:], symbols, values["detector.taps"])
        soft, turn, residual, count = compare(
            outputs[:, 0], reference, valid, state.residual, state.residual_count, self.modulation == "dqpsk"
        )
        return soft, turn * previous, state.replace(residual=residual, residual_count=count)

    def update(self, state: State, pairs: Pairs, weights: Tensor, values: Values) -> State:
        """Adapt the filter. `weights` [B, P] is ρ, and 0 for a pair that is not present."""
        raise NotImplementedError(f"{type(self).__name__} must define update(state, pairs, weights, values)")


def _of(part: str, values: Values) -> Values:
    """The values of one part's hyperparameters, under the names that the part knows them by."""
    return {name[len(part) + 1 :]: value for name, value in values.items() if name.startswith(f"{part}.")}
