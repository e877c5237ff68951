"""Tuning an ordinary adaptive filter, where the best step is known in closed form."""

import math

import pytest
import torch
from torch import nn

import torchbidir as tb

TAPS, NOISE, DRIFT = 4, 0.03, 0.00125


class RandomWalk(tb.Link):
    """White input x to a system whose taps take a step of energy DRIFT each sample. A row is x, then d."""

    def sample(self, batch, symbols=1000, *, seed=0, device=None, dtype=torch.complex64):
        generator = torch.Generator().manual_seed(seed)
        x, steps, noise = torch.randn(3, batch, symbols, TAPS, dtype=dtype, generator=generator)
        system = math.sqrt(DRIFT / TAPS) * steps.cumsum(1)
        desired = (system.conj() * x).sum(2) + math.sqrt(NOISE) * noise[..., 0]
        signs = desired.real.sign()
        return tb.Packets(torch.cat([x, desired[..., None]], 2), signs, signs, torch.ones_like(x[:, 0]))


class Identifier(nn.Module):
    def __init__(self, step_size):
        super().__init__()
        self.filter = tb.ConventionalNLMS(step_size, power_forgetting=0).freeze("power_forgetting")

    def forward(self, received, pilots=None, *, signature=None):
        return self.filter(received[..., :TAPS], desired=received[..., TAPS])


def squared_error(out, packets):
    return (packets.received[..., TAPS] - out.soft)[:, 60:].abs().square().mean()


@pytest.mark.parametrize("start", [0.05, 1.2])
def test_tuning_finds_the_best_step_for_a_random_walk(start):
    # In steady state the taps' squared error is TAPS·(μ²a + DRIFT)/(μ(2 − μ)), with a = NOISE·E[1/‖x‖²].
    a = NOISE / (TAPS - 1)
    best = (math.sqrt(DRIFT**2 + 4 * a * DRIFT) - DRIFT) / (2 * a)
    least = NOISE + TAPS * (best**2 * a + DRIFT) / (best * (2 - best))
    sizes = {"symbols": 200, "pilots": 0, "batch_size": 64, "validation_packets": 256, "test_packets": 256}
    report = tb.tune(
        Identifier(start), RandomWalk(), loss=squared_error, **sizes, max_steps=40, enable_progress_bar=False
    )
    assert float(report.receiver.filter.step_size) == pytest.approx(best, rel=0.05)
    assert report.after.loss.item() == pytest.approx(least, rel=0.03)
