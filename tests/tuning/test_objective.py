import pytest
import torch
from scipy.special import j0

import torchbidir as tb
from tests.tuning.small import SETTINGS, nlms
from torchbidir.tuning.data import Simulated
from torchbidir.tuning.objective import combine, differentiate, pilots_at
from torchbidir.tuning.scores import Scores, score
from torchbidir.tuning.settings import Settings

CPU = torch.device("cpu")


def simulated(**changes):
    return Simulated(tb.Uplink(), Settings(**SETTINGS | changes))


@pytest.mark.parametrize(
    ("objective", "value"), [("mean", 0.028), ("worst", 0.025), ("geometric", 0.0158489)]
)
def test_objectives(objective, value):
    data = simulated(objective=objective, weights=[4, 1])
    assert combine(torch.tensor([0.01, 0.1]), data, bits=10**12).item() == pytest.approx(value, rel=1e-5)


def test_true_symbols_shrink_to_the_pilots():
    assert [pilots_at(step, simulated()) for step in range(5)] == [40, 30, 20, 10, 10]
    assert pilots_at(0, simulated(anneal_steps=0)) == 10


def test_the_gradient_is_the_slope_of_the_loss():
    data = simulated(precision=64)
    batch = data.training(0, 0, CPU)

    def at(shift):
        receiver = nlms(0.1 * (1 + shift), engine="reference").freeze(
            "weighting.forgetting", "weighting.initial"
        )
        return differentiate(receiver, batch, data, 40, None)

    assert at(0).gradients[0] == pytest.approx((at(1e-6).loss - at(-1e-6).loss).item() / 2e-6, rel=1e-5)


def test_truncation_keeps_the_loss_and_cuts_the_gradient():
    batch = simulated().training(0, 0, CPU)
    whole, cut = (differentiate(nlms(), batch, simulated(), 25, n) for n in (None, 7))
    early = differentiate(nlms(), batch, simulated(), 25, 10)
    assert cut.loss.item() == pytest.approx(whole.loss.item(), rel=1e-4)
    # The initial ρ acts in the first stretch alone, and no symbol of that one counts.
    assert whole.gradients[1].any() and not early.gradients[1].any()


@pytest.mark.parametrize(
    ("weighting", "name"),
    [
        (tb.Mixing, "step_size"),
        (tb.Mixing, "weighting.forgetting"),
        (tb.Mixing, "weighting.initial"),
        (tb.Switching, "weighting.threshold"),
    ],
)
def test_each_hyperparameter_gets_a_gradient(weighting, name):
    receiver, data = nlms(weighting=weighting(), engine="reference"), simulated()
    receiver.freeze(*receiver.hyperparameters().keys() - {name})
    (gradient,) = differentiate(receiver, data.training(0, 0, CPU), data, 10, None).gradients
    assert gradient.isfinite().all() and gradient.abs().max() > 1e-7


def test_no_packet_is_drawn_twice():
    data = simulated(validation_packets=4, test_packets=4)
    batches = [data.training(step, rank, CPU) for step in (0, 1) for rank in (0, 1)]
    batches += [
        data.held_out(split, range(n, n + 4), CPU) for split in ("validation", "test") for n in (0, 4)
    ]
    batches.append(simulated(seed=1).training(0, 0, CPU))
    samples = torch.cat([batch.received[:, 0, 0].real for batch in batches])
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
