"""Rules of the kinds that users write, each in plain PyTorch and in double precision."""

import torch
from torch import nn

import torchbidir as tb

DOUBLE = {"dtype": torch.float64}


class Momentum(tb.BidirectionalNLMS):
    def __init__(self, momentum=0.5, **options):
        super().__init__(**options)
        self.momentum = tb.Hyperparameter("momentum", momentum, low=0, high=1)

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"velocity": torch.zeros_like(state.filter)})

    def update(self, state, pairs, weights, values):
        moved = super().update(state, pairs, weights, values)
        velocity = moved.filter - state.filter + values["momentum"][:, None] * state.extra["velocity"]
        return moved.replace(filter=state.filter + velocity, extra={"velocity": velocity})


class VariableStep(tb.BidirectionalNLMS):
    """The step follows the errors, and falls with the stream's age."""

    def __init__(self, memory=0.9, **options):
        super().__init__(**options)
        self.memory = tb.Hyperparameter("memory", memory, 0, 1)

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"step": torch.full_like(state.power, 0.1)})

    def update(self, state, pairs, weights, values):
        share = pairs.errors.abs().square().mean(1) / state.power
        step = (values["memory"] * state.extra["step"] + values["step_size"] * share).clamp(0.01, 0.4)
        aged = step * (1 + 0.9**state.position) / (1 + state.position % 3)
        return (
            super().update(state, pairs, weights, values | {"step_size": aged}).replace(extra={"step": step})
        )


class VariableForgetting(tb.BidirectionalRLS):
    def update(self, state, pairs, weights, values):
        surprise = torch.tanh(pairs.errors.abs().amax(1) / state.power.sqrt())
        return super().update(
            state, pairs, weights, values | {"forgetting": values["forgetting"] - 0.1 * surprise}
        )


class SetMembership(tb.BidirectionalNLMS):
    """It counts its updates in whole numbers."""

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"updates": torch.zeros_like(state.power, dtype=torch.int64)})

    def update(self, state, pairs, weights, values):
        size, bound = pairs.errors[:, 0].abs(), 0.1 * state.power.sqrt()
        step = torch.where(size > bound, 1 - bound / size.clamp(min=1e-9), 0) * values["step_size"]
        moved = super().update(state, pairs, weights, values | {"step_size": step})
        return moved.replace(extra={"updates": state.extra["updates"] + (size > bound)})


class Adam(tb.Receiver):
    def __init__(self, rate=0.01, **options):
        super().__init__(**options)
        self.rate = tb.Hyperparameter("rate", rate, 1e-4, 1, "log")

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"mean": 0 * state.filter, "square": torch.ones_like(state.filter.real)})

    def update(self, state, pairs, weights, values):
        descent = pairs.descent(weights) / state.power[:, None]
        mean = torch.lerp(descent, state.extra["mean"], 0.9)
        square = 0.99 * state.extra["square"] + 0.01 * descent.abs() ** 2
        w = state.filter + values["rate"][:, None] * mean * (square + 1e-8).rsqrt()
        w = w + 0.01 * w.roll(1, 1)
        return state.replace(filter=w / w.norm(dim=1, keepdim=True), extra={"mean": mean, "square": square})


class AffineProjection(tb.Receiver):
    def update(self, state, pairs, weights, values):
        rows = pairs.received[:, :-1] - pairs.turns[:, :1, None] * pairs.received[:, 1:]
        gram = rows.conj() @ rows.mT + 0.1 * state.power[:, None, None] * torch.eye(rows.shape[1], **DOUBLE)
        errors = torch.einsum("bm,bdm->bd", state.filter, rows.conj())
        w = state.filter - 0.2 * (torch.linalg.solve(gram, errors)[..., None] * rows).sum(1)
        return state.replace(filter=w / w.norm(dim=1, keepdim=True))


class ConstantModulus(tb.Receiver):
    """With a complex parameter for each chip."""

    def __init__(self, chips=13, **options):
        super().__init__(**options)
        self.chips, self.gains = chips, nn.Parameter(torch.exp(0.1j * torch.arange(chips, **DOUBLE)))

    def update(self, state, pairs, weights, values):
        y = pairs.outputs[:, 0]
        change = (torch.sgn(y) - y).conj()[:, None] * pairs.received[:, 0] / state.power[:, None]
        return state.replace(filter=state.filter + 0.05 * self.gains * change)


class Kalman(tb.Receiver):
    """It keeps a whole matrix of its own."""

    def __init__(self, drift=1e-3, **options):
        super().__init__(**options)
        self.drift = tb.Hyperparameter("drift", drift, 1e-6, 1, "log")

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"doubt": torch.diag_embed(torch.full_like(first, 0.1))})

    def update(self, state, pairs, weights, values):
        row = (pairs.received[:, 0] / state.power[:, None].sqrt())[..., None]
        doubt = state.extra["doubt"] + values["drift"][:, None, None] * torch.eye(row.shape[1], **DOUBLE)
        gain = doubt @ row / (1 + (row.mH @ doubt @ row).real)
        error = (pairs.errors[:, :1] * pairs.symbols[:, 1:2]).conj() / state.power[:, None].sqrt()
        doubt = doubt - gain @ (row.mH @ doubt)
        return state.replace(filter=state.filter + gain[..., 0] * error, extra={"doubt": doubt})


class LoadedCG(tb.BidirectionalCG):
    """It changes the built-in matrix by ordinary operators."""

    def update(self, state, pairs, weights, values):
        loading = 0.01 * torch.diag_embed(pairs.received[:, 0].abs().square())
        return super().update(state.replace(correlation=state.correlation + loading), pairs, weights, values)


class Network(tb.Weighting):
    def __init__(self, hidden=8):
        super().__init__()
        self.hidden = hidden
        self.layers = nn.Sequential(nn.Linear(3, hidden), nn.GELU(), nn.Linear(hidden, 3)).double()

    def weigh(self, state, pairs, values):
        return self.layers(pairs.errors.abs() / state.power[:, None].sqrt()).softmax(1), state


class Recurrent(tb.BidirectionalNLMS):
    """A GRU or an LSTM sets the step."""

    def __init__(self, hidden=4, lstm=False, **options):
        super().__init__(**options)
        self.hidden, self.lstm = hidden, lstm
        self.cell = (nn.LSTMCell if lstm else nn.GRUCell)(3, hidden, **DOUBLE)
        self.head = nn.Linear(hidden, 1, **DOUBLE)

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"memory": state.power.new_zeros(len(first), 1 + self.lstm, self.hidden)})

    def update(self, state, pairs, weights, values):
        features, memory = pairs.errors.abs() / state.power[:, None].sqrt(), state.extra["memory"].unbind(1)
        memory = self.cell(features, memory) if self.lstm else [self.cell(features, memory[0])]
        step = 2 * values["step_size"] * self.head(memory[0])[:, 0].sigmoid()
        moved = super().update(state, pairs, weights, values | {"step_size": step})
        return moved.replace(extra={"memory": torch.stack(memory, 1)})


class PerTap(tb.BidirectionalNLMS):
    """One small network, shared by the chips, scales each chip's change."""

    def __init__(self, hidden=3, **options):
        super().__init__(**options)
        self.hidden = hidden
        self.layers = nn.Sequential(
            nn.Linear(2, hidden), nn.SiLU(), nn.Linear(hidden, 1), nn.Softplus()
        ).double()

    def update(self, state, pairs, weights, values):
        moved = super().update(state, pairs, weights, values)
        gains = self.layers(torch.view_as_real(state.filter))[..., 0]
        return moved.replace(filter=state.filter + gains * (moved.filter - state.filter))


class SoftFeedback(tb.Predictive):
    def reference(self, outputs, symbols, taps):
        return 0.8 * super().reference(outputs, symbols, taps) + 0.2 * outputs[:, 0]


class ReadsRecent(tb.BidirectionalNLMS):
    def update(self, state, pairs, weights, values):
        share = state.recent[:, -12:].abs().square().mean(1) / state.power
        return super().update(
            state, pairs, weights, values | {"step_size": values["step_size"] / (1 + share)}
        )


class FasterOnPilots(tb.BidirectionalNLMS):
    def step(self, state, received, pilot, values):
        step = values["step_size"] * (1 if pilot is None else 2)
        return super().step(state, received, pilot, values | {"step_size": step})


def seeded(make):
    def build():
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return make()

    return build


RULES = {
    "momentum": lambda: Momentum(0.3, weighting=tb.Mixing()),
    "variable-step": VariableStep,
    "variable-forgetting": lambda: VariableForgetting(0.98, instants=2),
    "set-membership": SetMembership,
    "adam": Adam,
    "affine-projection": lambda: AffineProjection(instants=4),
    "constant-modulus": ConstantModulus,
    "kalman": lambda: Kalman(instants=2),
    "loaded-cg": lambda: LoadedCG(0.95, 2, instants=2),
    "mlp": seeded(lambda: tb.BidirectionalNLMS(weighting=Network())),
    "gru": seeded(Recurrent),
    "gru-as-wide-as-a-row": seeded(lambda: Recurrent(13)),
    "lstm": seeded(lambda: Recurrent(3, lstm=True)),
    "per-tap": seeded(PerTap),
    "detector": lambda: tb.BidirectionalNLMS(detector=SoftFeedback(2, [1.3, -0.4])),
    "reads-recent": lambda: ReadsRecent(tb.Controller(0.2, 2, interval=11, memory=9)),
    "pilot-is-none": FasterOnPilots,
}
"""For packets of 13 chips, in complex128."""
