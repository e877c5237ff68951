"""Changes of level and of company, which must not cost a receiver its user."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbidir as tb

LINK = tb.Uplink(users=9, interference_db=[0] * 7 + [-300])
ANCHORED = {
    "cg": lambda: tb.BidirectionalCG(constraint="anchor"),
    "rls": lambda: tb.BidirectionalRLS(constraint="anchor"),
}
RECEIVERS = {"nlms": tb.BidirectionalNLMS, "cg": tb.BidirectionalCG, "rls": tb.BidirectionalRLS}
RECEIVERS |= {"anchored rls": ANCHORED["rls"]}
each_receiver = pytest.mark.parametrize("make", RECEIVERS.values(), ids=RECEIVERS)
each_anchored = pytest.mark.parametrize("make", ANCHORED.values(), ids=ANCHORED)


@pytest.fixture(scope="module")
def packets():
    return LINK.sample(48, symbols=1500, seed=21)


@pytest.fixture
def noma():
    """An over-the-air recording of six users on sixteen antennas, which is not part of the project."""
    if not (folder := os.environ.get("TORCHBIDIR_NOMA")):
        pytest.skip("no multi-antenna recording; set TORCHBIDIR_NOMA to its folder")
    return np.load(Path(folder) / "bpsk.npz")


@torch.no_grad()
def late_soft(receiver, packets, received, pilots=150):
    return receiver(received, packets.symbols[:, :pilots], signature=packets.signature).soft[:, 1100:]


def late_ber(receiver, packets, received, pilots=150):
    return tb.ber(late_soft(receiver, packets, received, pilots), packets.data[:, 1100:])


def noise_like(rows):
    return 0.1 * torch.randn(rows.shape, dtype=rows.dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("span", "decibels"),
    [((500, None), 50), ((500, None), -50), ((0, 1), -80), ((0, 1), 50), ((500, 501), 50), ((300, 500), -80)],
)
@each_receiver
def test_a_change_of_gain_costs_neither_errors_nor_the_scale(make, span, decibels, packets):
    received = packets.received.clone()
    received[:, slice(*span)] *= 10 ** (decibels / 20)
    after, usual = (late_soft(make(), packets, x) for x in (received, packets.received))
    assert tb.ber(after, packets.data[:, 1100:]) < 1.1 * tb.ber(usual, packets.data[:, 1100:])
    assert 0.95 < after.abs().median() / usual.abs().median() < 1.05


@each_receiver
def test_the_filter_outlasts_a_gap_of_faint_noise(make, packets):
    received = packets.received.clone()
    received[:, 500:1090] = 1e-3 * noise_like(received[:, 500:1090])
    assert late_ber(make(), packets, received) < 1.3 * late_ber(make(), packets, packets.received)


@pytest.mark.parametrize("floor", [1, 1e-3])
@each_receiver
def test_a_burst_after_noise_does_as_well_as_a_new_stream(make, floor, packets):
    noisy, silent = packets.received.clone(), packets.received.clone()
    noisy[:, :500], silent[:, :500] = floor * noise_like(noisy[:, :500]), 0
    after_noise, new = (late_soft(make(), packets, x, pilots=0) for x in (noisy, silent))
    # The paper's form loses a few packets without pilots, so a median tells more than a mean.
    found, expected = (
        tb.ber(x, packets.data[:, 1100:], per_packet=True).median() for x in (after_noise, new)
    )
    assert found < 1.3 * expected


@each_anchored
def test_an_anchored_receiver_keeps_its_user_when_a_strong_one_joins(make, packets):
    crowded = dataclasses.replace(LINK, interference_db=[0] * 7 + [20]).sample(48, symbols=1500, seed=21)
    received = torch.cat([packets.received[:, :500], crowded.received[:, 500:]], 1)
    assert late_ber(make(), packets, received, 0) < 1.5 * late_ber(make(), packets, packets.received)


@torch.no_grad()
def test_bursts_that_fade_out_and_jump_in_never_walk_the_level_out_of_range():
    packets = tb.Uplink(users=2, fading_rate=0).sample(8, symbols=30_000, seed=22)
    envelope = 10 ** (-(torch.arange(30_000) % 1000) / 500)
    out = tb.BidirectionalRLS()(packets.received * envelope[:, None], signature=packets.signature)
    plain = tb.BidirectionalRLS()(packets.received, signature=packets.signature)
    assert out.state.power.min() > 1e-25
    late, usual = (tb.ber(x.soft, packets.data, start=28_000) for x in (out, plain))
    assert late <= usual + 0.005


@pytest.mark.parametrize(
    "settings",
    [{}, {"users": 1, "snr_db": 30}, {"users": 2, "fading_rate": 0.1}, {"interference_db": 20, "snr_db": 5}],
)
@torch.no_grad()
def test_fading_leaves_the_gain_alone(settings):
    packets = tb.Uplink(**settings).sample(128, symbols=1000, seed=23)
    assert (tb.BidirectionalNLMS()(packets.received, signature=packets.signature).state.gains == 1).all()


@pytest.mark.parametrize("level", [1e-15, 1e-10, 1e-8, 1e17])
@pytest.mark.parametrize("options", [{"regularization": 0.01}, {"fingers": 2}])
def test_the_input_gradient_of_rls_is_the_same_at_any_level(options, level):
    packets = tb.Uplink(users=3, chips=6).sample(2, symbols=16, seed=24)

    def gradient(scale):
        received = (scale * packets.received).requires_grad_()
        receiver = tb.BidirectionalRLS(engine="reference", **options)
        soft = receiver(received, packets.symbols, signature=packets.signature).soft
        return scale * torch.autograd.grad((soft / 8).tanh().sum(), received)[0]

    found, expected = gradient(level), gradient(1.0)
    assert (found - expected).norm() < 0.01 * expected.norm()


@torch.no_grad()
def test_histories_stay_in_the_units_of_the_input():
    packets = tb.Uplink(users=2, chips=4, modulation="bpsk").sample(2, 12, seed=25, dtype=torch.complex128)
    received = packets.received.clone()
    received[:, 4:] *= 1e3
    for kind in tb.BidirectionalRLS, tb.ConventionalRLS:
        out = kind(engine="reference")(received, signature=packets.signature, record=("filter", "outputs"))
        expected = (out.history["filter"][:, 4:-1].conj() * received[:, 5:]).sum(2)
        assert (out.state.gains < 0.01).all()
        torch.testing.assert_close(out.history["outputs"][:, 5:], expected)


@each_anchored
@torch.no_grad()
def test_six_recorded_users_are_all_kept_without_pilots(make, noma):
    received, sent = torch.tensor(noma["received"]).cfloat(), torch.tensor(noma["sent"][:, :6]).cfloat()
    signatures = torch.linalg.lstsq(sent[:685], received[:685]).solution
    out = make()(received.expand(6, -1, -1), signature=signatures)
    data = (sent[685:] * sent[684:-1].conj()).real.sign().T
    assert (out.data[:, 685:] != data).sum(1).max() <= 10
