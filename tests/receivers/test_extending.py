"""Subclasses, networks around a receiver, and PyTorch's transforms."""

import pytest
import torch
from torch import nn

import torchbidir as tb
from tests.engines.agreement import OPTIONS

PACKETS = tb.Uplink(users=2, chips=4, fading_rate=0.02).sample(3, symbols=12, seed=0, dtype=torch.complex128)


class WithMomentum(tb.BidirectionalNLMS):
    def __init__(self, momentum=0.5, **options):
        super().__init__(**options)
        self.momentum = tb.Hyperparameter("momentum", momentum, 0, 1)

    def start(self, first, signature, values):
        state = super().start(first, signature, values)
        return state.replace(extra={"velocity": torch.zeros_like(state.filter)})

    def update(self, state, pairs, weights, values):
        moved = super().update(state, pairs, weights, values)
        velocity = moved.filter - state.filter + values["momentum"][:, None] * state.extra["velocity"]
        return moved.replace(filter=state.filter + velocity, extra={"velocity": velocity})


class Layered(tb.Weighting):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain, self.layer = gain, nn.Linear(3, 3, dtype=torch.float64)
        self.register_buffer("doubled", torch.tensor(2 * gain))

    def weigh(self, state, pairs, values):
        return self.layer(pairs.present.double()).sigmoid(), state


def soft(receiver, received=PACKETS.received, signature=PACKETS.signature):
    return receiver(received, PACKETS.symbols[:, :4], signature=signature).soft


def test_a_new_rule_streams_learns_and_saves(tmp_path):
    receiver = WithMomentum(0.7, step_size=0.2, weighting=tb.Mixing())
    first = receiver(PACKETS.received[:, :5], PACKETS.symbols[:, :4], signature=PACKETS.signature)
    rest = receiver(PACKETS.received[:, 5:], state=first.state)
    torch.testing.assert_close(torch.cat([first.soft, rest.soft], 1), soft(receiver))
    assert torch.autograd.grad(rest.soft.sum(), receiver.momentum.raw)[0] != 0
    tb.save(receiver, tmp_path / "receiver.json")
    torch.testing.assert_close(soft(tb.load(tmp_path / "receiver.json")), soft(receiver))
    torch.testing.assert_close(soft(WithMomentum(0.0)), soft(tb.BidirectionalNLMS()))


def test_a_changed_step_never_runs_on_a_kernel():
    class Renamed(tb.BidirectionalCG):
        def __init__(self):
            super().__init__(forgetting=0.9)

    class Grandchild(WithMomentum):
        pass

    class Gentle(tb.Mixing):
        def weigh(self, state, pairs, values):
            weights, state = super().weigh(state, pairs, values)
            return weights / 2, state

    patched = tb.BidirectionalNLMS()
    patched.update = lambda state, *_: state
    for receiver in (Grandchild(), patched, tb.BidirectionalCG(weighting=Gentle())):
        assert receiver.engine_for(PACKETS.received) == "reference"
        receiver.engine = "numba"
        with pytest.raises(ValueError, match="has a step of its own"):
            soft(receiver)
    assert Renamed().engine_for(PACKETS.received) == "numba"


def test_a_copy_keeps_trained_layers_and_the_random_state():
    weighting = Layered()
    before = torch.get_rng_state()
    twin = weighting.replace(gain=3.0)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(twin.layer.weight, weighting.layer.weight) and twin.doubled == 6


def test_stepping_by_hand_equals_the_call():
    receiver, found = OPTIONS["cg-adaptive"](), []
    state = receiver.init(PACKETS.received, PACKETS.signature)
    for i, row in enumerate(PACKETS.received.unbind(1)):
        values = {name: value[:, 0] for name, value in receiver.values(state, row[:, None]).items()}
        out = receiver.step(state, row, PACKETS.symbols[:, i] if i < 4 else None, values)
        state = out.state
        found.append(out.soft)
    torch.testing.assert_close(torch.stack(found, 1), soft(receiver))


@pytest.mark.parametrize("engine", ["reference", "numba"])
@pytest.mark.parametrize("name", [name for name in OPTIONS if "switching" not in name])
def test_gradients_equal_finite_differences(name, engine):
    receiver = OPTIONS[name]().replace(engine=engine)
    parameters = dict(receiver.named_parameters())

    def call(received, signature, *values):
        given = dict(zip(parameters, values, strict=True))
        arguments = (received, PACKETS.symbols[:, :4])
        return torch.func.functional_call(receiver, given, arguments, {"signature": signature}).soft

    inputs = [x.clone().requires_grad_() for x in (PACKETS.received, PACKETS.signature, *parameters.values())]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["nlms-power-mixing", "cg-mixing", "rls"])
def test_double_backward_works_on_the_reference_engine_only(name):
    received = PACKETS.received.clone().requires_grad_()
    receiver = OPTIONS[name]().replace(engine="reference")
    assert torch.autograd.gradgradcheck(lambda x: soft(receiver, x), received, fast_mode=True)
    (first,) = torch.autograd.grad(soft(OPTIONS[name](), received).sum(), received, create_graph=True)
    with pytest.raises(RuntimeError, match='engine="reference"'):
        first.abs().sum().backward()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["nlms-controller", "nlms-switching", "cg-adaptive", "rls-mixing"])
def test_func_gives_a_gradient_for_each_packet(name):
    receiver = OPTIONS[name]()
    parameters = dict(receiver.named_parameters())

    def loss(parameters, received, pilots, signature):
        call = (received[None], pilots[None]), {"signature": signature[None]}
        return torch.func.functional_call(receiver, parameters, *call).soft.tanh().sum()

    per_packet = torch.func.vmap(torch.func.grad(loss), (None, 0, 0, 0))(
        parameters, PACKETS.received, PACKETS.symbols[:, :4], PACKETS.signature
    )
    second = torch.autograd.grad(soft(receiver)[1].tanh().sum(), list(parameters.values()))
    torch.testing.assert_close([gradients[1] for gradients in per_packet.values()], list(second))


class Sandwich(nn.Module):
    def __init__(self, receiver):
        super().__init__()
        self.front, self.receiver = nn.Parameter(torch.linspace(1, 2, 4, dtype=torch.float64)), receiver
        self.back = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, received, pilots, signature, state=None):
        out = self.receiver(received * self.front, pilots, signature=signature, state=state)
        return (self.back * out.soft).tanh().sum(), out.state


@pytest.mark.parametrize(
    ("name", "backend"),
    [("nlms-power-mixing", "inductor"), ("nlms-controller", "aot_eager"), ("cg-adaptive", "aot_eager")],
)
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_networks_train_through_a_compiled_fused_receiver(name, backend):
    model, inputs = Sandwich(OPTIONS[name]()), (PACKETS.received, PACKETS.symbols[:, :4], PACKETS.signature)
    if backend != "inductor":
        inputs = (*inputs, model(*inputs)[1].detach())
    found = []
    for run in (model, torch.compile(model, fullgraph=True, backend=backend)):
        loss, state = run(*inputs)
        found.append(
            [loss, state.filter, *torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)]
        )
    torch.testing.assert_close(*found)
    assert found[1][2].any() and found[1][3].any()
