import copy
import warnings

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchbidir as tb

PACKETS = tb.Uplink(users=4, chips=8, fading_rate=0.02).sample(3, symbols=60, seed=0, dtype=torch.complex128)


def soft(receiver):
    return receiver(PACKETS.received, PACKETS.symbols[:, :20], signature=PACKETS.signature).soft


def brief(receiver):
    return receiver(PACKETS.received[:, :8], signature=PACKETS.signature).soft.sum()


@pytest.mark.parametrize(
    "receiver",
    [
        tb.BidirectionalNLMS(weighting=tb.Mixing(), detector=tb.Predictive(2)),
        tb.BidirectionalCG(iterations=2, unfolded=True, weighting=tb.Switching()),
        tb.BidirectionalRLS(tb.Schedule([0.9, 0.99], [0, 30]), detector=tb.Predictive(2, adaptive=True)),
    ],
)
def test_every_parameter_gets_a_gradient_and_stays_in_range(receiver):
    tb.soft_ber(soft(receiver), PACKETS.data).backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in receiver.parameters())
    torch.optim.SGD(receiver.parameters(), lr=1e12).step()
    assert soft(receiver.replace()).isfinite().all()


def test_values_read_in_natural_units():
    receiver = tb.BidirectionalCG(forgetting=1, regularization=1e-6, weighting=tb.Mixing(0))
    found = {name: value.as_setting() for name, value in receiver.hyperparameters().items()}
    assert found.pop("weighting.initial") == pytest.approx([1 / 3] * 3)
    assert found == pytest.approx(
        {"forgetting": 1, "regularization": 1e-6, "weighting.forgetting": 0}, abs=1e-17
    )


def test_a_frozen_hyperparameter_is_left_alone_and_stays_frozen_in_a_copy():
    receiver = (
        tb.BidirectionalNLMS(weighting=tb.Mixing()).freeze("weighting.forgetting").replace(symmetric=True)
    )
    tb.soft_ber(soft(receiver), PACKETS.data).backward()
    torch.optim.Adam(receiver.parameters(), lr=0.1).step()
    assert float(receiver.weighting.forgetting) == 0.95 and float(receiver.step_size) != 0.1


def test_a_value_per_packet_is_a_grid_in_one_batch():
    steps = [0.05, 0.1, 0.4]
    apart = torch.stack([soft(tb.BidirectionalNLMS(step))[b] for b, step in enumerate(steps)])
    torch.testing.assert_close(soft(tb.BidirectionalNLMS(torch.tensor(steps, dtype=torch.float64))), apart)


@pytest.mark.parametrize("shape", [(), (3,), (3, 1)])
@pytest.mark.parametrize("wrap", [torch.Tensor.requires_grad_, nn.Parameter])
def test_a_tensor_that_requires_a_gradient_gets_it(shape, wrap):
    step = wrap(torch.full(shape, 0.2, dtype=torch.float64))
    soft(tb.BidirectionalNLMS(step)).sum().backward()
    difference = soft(tb.BidirectionalNLMS(0.2 + 1e-7)).sum() - soft(tb.BidirectionalNLMS(0.2 - 1e-7)).sum()
    assert step.grad.sum().item() == pytest.approx(difference.item() / 2e-7, rel=1e-5)


def test_a_schedule_joins_its_knots_and_holds_its_ends():
    receiver = tb.BidirectionalNLMS(tb.Schedule([0.4, 0.2, 0.3], times=[1, 3, 7]))
    values = receiver.values(receiver.init(PACKETS.received), PACKETS.received[:, :9])
    assert values["step_size"][0].tolist() == pytest.approx(
        [0.4, 0.4, 0.3, 0.2, 0.225, 0.25, 0.275, 0.3, 0.3]
    )


def test_an_untrained_controller_is_its_initial_value():
    torch.testing.assert_close(
        soft(tb.BidirectionalNLMS(tb.Controller(0.3))), soft(tb.BidirectionalNLMS(0.3))
    )


def test_a_controller_learns_and_runs_fused():
    def loss(seed):
        packets = tb.Uplink().sample(64, symbols=200, seed=seed)
        return tb.soft_ber(
            receiver(packets.received, packets.symbols, signature=packets.signature).soft, packets.data
        )

    receiver = tb.BidirectionalNLMS(tb.Controller(0.02))
    optimizer, before = torch.optim.Adam(receiver.parameters(), lr=0.05), loss(0)
    for seed in range(1, 11):
        optimizer.zero_grad()
        loss(seed).backward()
        optimizer.step()
    assert loss(0) < 0.8 * before
    assert receiver.step_size.source.weights.grad[:, :5].any()
    assert receiver.engine_for(PACKETS.received) == "numba"


def test_a_module_sets_a_value_for_each_packet_and_symbol():
    class Rising(nn.Module):
        def forward(self, context):
            return (0.1 + context.time / 100).expand(len(context.received), -1)

    scheduled = tb.BidirectionalNLMS(tb.Schedule([0.1, 1.1], [0, 100]))
    torch.testing.assert_close(soft(tb.BidirectionalNLMS(Rising())), soft(scheduled))


def test_a_module_with_an_interval_sees_the_outputs_before_its_block():
    seen = []

    class Watcher(nn.Module):
        interval, memory = 25, 4

        def forward(self, context):
            seen.append(context.outputs)
            return torch.tensor(7.0)

    receiver = tb.BidirectionalCG(Watcher())
    out = receiver(PACKETS.received, signature=PACKETS.signature, record=("outputs", "symbols"))
    estimates = out.history["outputs"] * out.history["symbols"]
    torch.testing.assert_close(seen, [0 * estimates[:, :4], estimates[:, 21:25], estimates[:, 46:50]])
    torch.testing.assert_close(
        out.soft, tb.BidirectionalCG(1)(PACKETS.received, signature=PACKETS.signature).soft
    )


def test_one_part_can_serve_receivers_of_different_sizes():
    mixing, schedule = tb.Mixing(), tb.Schedule([0.5, 0.9], [0, 10])
    first = tb.BidirectionalNLMS(schedule, weighting=mixing)
    before = soft(first)
    second = tb.BidirectionalCG(schedule, instants=5, weighting=mixing)
    assert torch.equal(soft(first), before)
    assert second.forgetting.source.values.tolist() == pytest.approx([0.5, 0.9])
    assert second.weighting.initial.value.tolist() == pytest.approx([0.1] * 10)


@pytest.mark.parametrize(
    "forgetting", [1.0, [1.0, 1, 1], tb.Schedule([1, 1], [0, 30]), tb.Controller(1.0)], ids=repr
)
def test_a_start_at_the_end_of_a_range_is_exact_and_has_the_one_sided_slope(forgetting):
    class Fixed(nn.Module):
        def __init__(self, value):
            super().__init__()
            self.value = torch.tensor(value, dtype=torch.float64)

        def forward(self, context):
            return self.value

    def total(forgetting):
        return brief(tb.BidirectionalRLS(forgetting, engine="reference"))

    receiver = tb.BidirectionalRLS(forgetting, engine="reference")
    found, at_one = brief(receiver), total(Fixed(1.0))
    assert found.item() == pytest.approx(at_one.item(), rel=1e-12)
    raw = getattr(receiver.forgetting.source, "raw", None)
    raw = receiver.forgetting.raw if raw is None else raw
    # λ = 0.01 + 0.99·1.001·sigmoid(raw)
    chain = 0.99 * 1.001 * (raw.sigmoid() * (-raw).sigmoid()).mean().item()
    slope = (at_one - total(Fixed(1 - 1e-8))).item() / 1e-8
    assert torch.autograd.grad(found, raw)[0].sum().item() == pytest.approx(chain * slope, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_transforms_reach_a_tensor_that_is_given():
    def total(step):
        return brief(tb.BidirectionalNLMS(step, engine="reference"))

    step = torch.tensor(0.2, dtype=torch.float64)
    slope = ((total(0.2 + 1e-6) - total(0.2 - 1e-6)) / 2e-6).detach()
    torch.testing.assert_close(torch.func.jacfwd(total)(step), slope, rtol=1e-5, atol=0)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(total(forward_ad.make_dual(step, step**0))).tangent
    torch.testing.assert_close(tangent, slope, rtol=1e-5, atol=0)
    torch.testing.assert_close(torch.vmap(total)(torch.stack([step, 2 * step]))[1], total(0.4))
    with pytest.raises(ValueError, match="step_size must be from"):
        torch.vmap(total)(torch.stack([step, -step]))


def test_a_derivative_that_cannot_reach_a_tensor_is_not_dropped_silently():
    values = torch.tensor([0.5, 0.1], requires_grad=True)
    with pytest.warns(UserWarning, match="no derivative will reach"):
        tb.Schedule(values, [0, 5])
    with pytest.raises(TypeError, match=r"torch\.stack"):
        tb.Predictive(2, list(values))


def test_a_given_tensor_is_still_followed_after_a_cast_or_a_move():
    step = torch.tensor(0.25, requires_grad=True)
    receiver = tb.BidirectionalNLMS(step, engine="reference").double().to("meta")
    assert receiver(PACKETS.received[:, :2].to("meta")).soft.is_meta
    step.data.fill_(0.5)
    assert float(receiver.step_size) == 0.5
    assert float(copy.deepcopy(tb.BidirectionalNLMS(step / 2)).step_size) == 0.25


def test_a_state_dict_of_another_structure_says_so():
    saved = tb.BidirectionalNLMS(symmetric=True).state_dict()
    with pytest.warns(UserWarning, match="made with symmetric=True"):
        tb.BidirectionalNLMS().load_state_dict(saved)
    with warnings.catch_warnings(action="error"):
        tb.BidirectionalNLMS().load_state_dict(dict(saved))
        tb.BidirectionalNLMS(symmetric=True, engine="reference").load_state_dict(saved)


def test_times_that_are_assigned_take_effect():
    receiver = tb.BidirectionalNLMS(tb.Schedule([0.4, 0.2], times=[0, 50]))
    receiver.step_size.source.times = [0, 2]
    values = receiver.values(receiver.init(PACKETS.received), PACKETS.received[:, :3])
    assert values["step_size"][0].tolist() == pytest.approx([0.4, 0.3, 0.2])
