"""Modules and links as a user would write them."""

import dataclasses

import torch
from lightning.pytorch import Callback
from torch import nn

import torchbidir as tb
from tests.tuning.small import SETTINGS, nlms


class Composite(nn.Module):
    """A real layer and a complex filter before a receiver, and a parameter that nothing uses."""

    def __init__(self, dropout=0.0):
        super().__init__()
        self.taps = nn.Parameter(torch.full((16,), 1 + 0.2j))
        self.front = nn.Sequential(nn.Linear(16, 16), nn.Dropout(dropout))
        nn.init.eye_(self.front[0].weight)
        nn.init.zeros_(self.front[0].bias)
        self.spare = nn.Parameter(torch.ones(()))
        self.inner = nlms(0.02, instants=2, engine="reference")

    def forward(self, received, pilots=None, *, signature=None):
        filtered = received * self.taps
        return self.inner(
            torch.complex(self.front(filtered.real), filtered.imag), pilots, signature=signature
        )


class WithSpare(tb.BidirectionalNLMS):
    """A class that only `--import` makes known, with a parameter that nothing uses."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.spare = tb.Hyperparameter("spare", 0.5, 0, 1)


class Spy(nn.Module):
    """Returns plain soft outputs, and notes what it was told."""

    def __init__(self, note):
        super().__init__()
        self.gain, self.note = nn.Parameter(torch.ones(())), note

    def forward(self, received, pilots=None, *, signature=None):
        self.note(received, pilots, signature)
        outputs = received[..., 0] if signature is None else (received * signature[:, None].conj()).sum(2)
        return self.gain * (outputs * outputs.roll(1, 1).conj()).real


@dataclasses.dataclass
class WhiteNoise(tb.Link):
    """One chip and no fading, so the BER is exp(−SNR)/2."""

    snr_db: float = 3.0

    def sample(self, batch, symbols=1000, *, seed=0, device=None, dtype=torch.complex64):
        generator = torch.Generator().manual_seed(seed)
        data = torch.randn(batch, symbols, generator=generator).sign()
        noise = torch.randn(batch, symbols, 1, dtype=dtype, generator=generator)
        received = data.cumprod(1)[..., None] + noise * 10 ** (-float(self.snr_db) / 20)
        return tb.Packets(received, data.cumprod(1), data, torch.ones_like(received[:, 0]))


def own_loss(out, packets):
    return (out.soft - 4 * packets.data)[:, 10:].square().mean() / 100 - 1


ONE_PLAIN_STEP = SETTINGS | {"max_steps": 1, "anneal_steps": 0, "gradient_clip_val": 0, "precision": 64}


def one_plain_step(logs, ranks):
    """Save the gradient that a step of 1 with SGD takes off each parameter, for each loss."""

    class Keep(Callback):
        def on_train_batch_end(self, trainer, tuner, *_):
            moved = {name: tuner.initial[name] - value for name, value in tuner.receiver.state_dict().items()}
            torch.save(moved, logs / f"{getattr(loss, '__name__', loss)}-{trainer.global_rank}.pt")

    for loss in "soft_ber", own_loss:
        options = {"loss": loss, "devices": ranks, "callbacks": Keep()}
        tb.tune(Composite(), optimizer=lambda p: torch.optim.SGD(p, lr=1), **ONE_PLAIN_STEP | options)
