import pytest
import torch
from torch import nn

import torchbidir as tb

PACKETS = tb.Uplink(users=4, chips=8, fading_rate=0.02).sample(3, symbols=60, seed=0, dtype=torch.complex128)


def soft(receiver):
    return receiver(PACKETS.received, PACKETS.symbols[:, :20], signature=PACKETS.signature).soft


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
