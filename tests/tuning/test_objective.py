import pytest
import torch
from scipy.special import j0

import torchbidir as tb
from tests.tuning.small import SETTINGS, nlms
from torchbidir.tuning.data import Simulated
from torchbidir.tuning.objective import combine, objective, pilots_at
from torchbidir.tuning.parameters import trainable
from torchbidir.tuning.scores import Scores, score
from torchbidir.tuning.settings import Settings
from torchbidir.tuning.truncation import truncated

CPU = torch.device("cpu")


def simulated(**changes):
    return Simulated(tb.Uplink(), Settings(**SETTINGS | changes))


@pytest.mark.parametrize(("name", "value"), [("mean", 0.028), ("worst", 0.025), ("geometric", 0.0158489)])
def test_objectives(name, value):
    data = simulated(objective=name, weights=[4, 1])
    assert combine(torch.tensor([0.01, 0.1]), data, bits=10**12).item() == pytest.approx(value, rel=1e-5)


def test_true_symbols_shrink_to_the_pilots():
    assert [pilots_at(step, 10, simulated()) for step in range(5)] == [40, 30, 20, 10, 10]
    assert [pilots_at(step, 2, simulated(pilots=2, pilot_period=8)) for step in range(5)] == [8, 6, 4, 2, 2]
    assert pilots_at(0, 10, simulated(anneal_steps=0)) == 10


def differentiate(receiver, data, step, truncate=None, recompute=False):
    with truncated(receiver, truncate, recompute) as cut:
        loss = objective(cut, data.training(0, 0, CPU), data, step).loss
    return loss.item(), torch.autograd.grad(loss, trainable(receiver), materialize_grads=True)


def test_the_gradient_is_the_slope_of_the_loss():
    def at(shift):
        receiver = nlms(0.1 * (1 + shift), engine="reference")
        return differentiate(receiver.freeze(*receiver.hyperparameters().keys() - {"step_size"}), data, 0)

    data = simulated(precision=64)
    assert at(0)[1][0] == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("recompute", [False, True])
def test_truncation_equals_a_loop_that_detaches_the_state(recompute):
    receiver, data = nlms(), simulated(pilots=25, start=10, anneal_steps=0)
    packets, state, soft = data.training(0, 0, CPU)[0].packets, None, []
    for first in range(0, 40, 10):
        pilots = packets.symbols[:, :25][:, first : first + 10]
        out = receiver(
            packets.received[:, first : first + 10], pilots, signature=packets.signature, state=state
        )
        state, soft = out.state.detach(), [*soft, out.soft]
    by_hand = tb.soft_ber(torch.cat(soft, 1), packets.data, start=10)
    expected = torch.autograd.grad(by_hand, trainable(receiver), materialize_grads=True)

    loss, gradients = differentiate(receiver, data, 0, 10, recompute)
    torch.testing.assert_close(gradients, expected, rtol=1e-4, atol=1e-9)
    whole_loss, whole = differentiate(receiver, data, 0)
    assert loss == pytest.approx(whole_loss, rel=1e-4)
    # The initial ρ acts in the first stretch alone, and no symbol of that one counts.
    initial = [name for name, _ in receiver.named_parameters()].index("weighting.initial.raw")
    assert whole[initial].any() and not gradients[initial].any()


@pytest.mark.parametrize("weighting", [tb.Mixing, tb.Switching])
def test_each_hyperparameter_gets_a_gradient(weighting):
    _, gradients = differentiate(nlms(weighting=weighting(), engine="reference"), simulated(), 3)
    assert all(gradient.isfinite().all() and gradient.abs().max() > 1e-7 for gradient in gradients)


def test_no_packet_is_drawn_twice():
    data = simulated(validation_packets=4, test_packets=4, vary={"pilots": [0, 10]})
    draws = [data.training(step, rank, CPU) for step in (0, 1) for rank in (0, 1)]
    draws += [data.held_out(split, range(n, n + 4), CPU) for split in ("validation", "test") for n in (0, 4)]
    draws.append(simulated(seed=1).training(0, 0, CPU))
    samples = torch.cat([batch.packets.received[:, 0, 0].real for batches in draws for batch in batches])
    assert len(samples.unique()) == len(samples)


def test_each_condition_is_scored_at_its_own_rate_and_snr():
    settings = Settings(rates=[0.02, 0.2], snr_db=[10, 30], symbols=100, pilots=1, test_packets=4000)
    data = Simulated(tb.Uplink(users=1, chips=2), settings)
    (scores,) = score([tb.MatchedFilter(engine="reference")], data, "test", CPU)
    for ber, (rate, snr_db) in zip(scores.ber.tolist(), data.conditions, strict=True):
        snr, correlation = 10 ** (snr_db / 10), j0(2 * torch.pi * rate)
        assert ber == pytest.approx((1 + snr * (1 - correlation)) / (2 * (1 + snr)), rel=0.12)


def test_the_interval_of_a_ratio_covers_the_truth():
    generator = torch.Generator().manual_seed(0)
    covered = 0
    for _ in range(400):
        fades = torch.rand(1, 200, generator=generator) ** 4
        before, after = (
            Scores(torch.poisson(mean * fades, generator).long(), fades < 0, 100) for mean in (20, 15)
        )
        _, low, high = after.ratio(before)
        covered += low < 0.75 < high
    assert 368 <= covered <= 392
