"""The known-channel MMSE receiver against dense solves, closed forms and the prototype's table."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchbidir as tb
from torchbidir.evaluation.reception import link_for, receive
from torchbidir.links import channel as channel_module

COMPLEX_CODES = torch.randn(4, 6, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
LINKS = {
    "one path": tb.Uplink(users=4, chips=6, fading_rate=0.05),
    "alone": tb.Uplink(users=1, chips=6),
    "alone with echoes": tb.Uplink(users=1, chips=6, paths=6),
    "overloaded": tb.Uplink(users=9, chips=4, snr_db=40),
    "complex codes": tb.Uplink(users=4, chips=6, codes=COMPLEX_CODES, interference_db=[10, 0, -10]),
    "multipath": tb.Uplink(users=4, chips=6, codes=COMPLEX_CODES, paths=3, fading_rate=0.05),
    "relay": tb.RelayUplink(users=4, chips=6, fading_rate=0.05),
}


def covariances(channel, packet, i):
    """The wanted signature g and the covariance R_I in window i, from each symbol's convolution."""
    codes, gains = channel.codes[packet].numpy(), channel.gains[packet].numpy()
    chips, window = codes.shape[1], channel.shape[2]
    rest = channel.noise_variance[packet, i].item() * np.eye(window, dtype=complex)
    for sent_at, user in np.ndindex(gains.shape[:2]):
        stream = np.zeros((len(gains) + 1) * chips, complex)
        stream[sent_at * chips :][:window] = np.convolve(codes[user], gains[sent_at, user])
        seen = stream[i * chips :][:window]
        if (sent_at, user) == (i, 0):
            wanted = seen
        else:
            rest += np.outer(seen, seen.conj())
    return wanted, rest


def ber(receiver, link, batch, start=200):
    packets = link_for(receiver, link).sample(batch, symbols=600, seed=0)
    with torch.no_grad():
        return tb.ber(receive(receiver, packets, 150).soft, packets.data, start=start).item()


@pytest.mark.parametrize("name", LINKS)
def test_filter_likelihood_and_sinr_equal_a_dense_solve(name):
    packets = LINKS[name].sample(2, symbols=5, seed=0, dtype=torch.complex128)
    coherent = receive(tb.KnownChannelMMSE(coherent=True), packets, 0, record=("filter",))
    differential = receive(tb.KnownChannelMMSE(), packets, 0, record=("filter",))
    sinr = tb.sinr(differential.history["filter"], packets.channel)
    for packet, i in np.ndindex(2, 5):
        wanted, rest = covariances(packets.channel, packet, i)
        whitened = np.linalg.solve(rest, wanted)
        mmse = np.linalg.solve(rest + np.outer(wanted, wanted.conj()), wanted)
        likelihood = 4 * np.vdot(whitened, packets.received[packet, i].numpy()).real
        np.testing.assert_allclose(coherent.history["filter"][packet, i], mmse, atol=1e-8)
        assert coherent.soft[packet, i].item() == pytest.approx(likelihood, rel=1e-7)
        assert sinr[packet, i].item() == pytest.approx(np.vdot(wanted, whitened).real, rel=1e-7)


@pytest.mark.parametrize("name", ["one path", "multipath", "relay"])
@pytest.mark.parametrize("relative", [False, True])
def test_sinr_of_any_filter_equals_its_definition(name, relative):
    packets = LINKS[name].sample(2, symbols=4, seed=1, dtype=torch.complex128)
    filters = packets.received + packets.signature[:, None]
    sinr = tb.sinr(filters, packets.channel, relative=relative)
    for packet, i in np.ndindex(2, 4):
        (wanted, rest), w = covariances(packets.channel, packet, i), filters[packet, i].numpy()
        snr = np.vdot(wanted, wanted).real / packets.channel.noise_variance[packet, i].item()
        expected = abs(np.vdot(w, wanted)) ** 2 / np.vdot(w, rest @ w).real / (snr if relative else 1)
        assert sinr[packet, i].item() == pytest.approx(expected)


def test_one_user_has_the_closed_form_ber():
    link = tb.Uplink(users=1, chips=2, snr_db=10, fading_rate=0.05, scatterers=100)
    differential = (1 + 10 * (1 - j0(2 * math.pi * 0.05))) / 22
    assert ber(tb.KnownChannelMMSE(), link, 400, 1) == pytest.approx(differential, rel=0.04)
    coherent = (1 - math.sqrt(10 / 11)) / 2
    assert ber(tb.KnownChannelMMSE(coherent=True), link, 400, 0) == pytest.approx(coherent, rel=0.05)


@pytest.mark.parametrize(
    ("rate", "snr_db", "expected"),
    [(0.005, 15, 0.027), (0.02, 20, 0.012), (0.05, 25, 0.016), (0.05, 30, 0.014), (0.1, 30, 0.049)],
)
def test_ber_matches_an_independent_prototype(rate, snr_db, expected):
    link = tb.Uplink(fading_rate=rate, snr_db=snr_db)
    assert ber(tb.KnownChannelMMSE(), link, 1000) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("link", [tb.Uplink(), tb.Uplink(users=4, paths=2), tb.RelayUplink(users=4)])
def test_prediction_removes_most_of_the_error_floor(link):
    link = replace(link, snr_db=40, fading_rate=0.1 if getattr(link, "paths", 0) else 0.05)
    predictive = tb.KnownChannelMMSE(detector=tb.Predictive(4, adaptive=True))
    assert ber(predictive, link, 60) < 0.5 * ber(tb.KnownChannelMMSE(), link, 60)


@pytest.mark.parametrize("link", [tb.Uplink(), tb.Uplink(paths=3), tb.RelayUplink(), tb.Uplink(users=16)])
@pytest.mark.parametrize("modulation", ["dbpsk", "dqpsk"])
def test_no_errors_without_noise_or_motion(link, modulation):
    link = replace(link, snr_db=300, fading_rate=0, modulation=modulation, chips=31, codes="gold")
    packets = link.sample(8, symbols=30, seed=0)
    assert torch.equal(receive(tb.KnownChannelMMSE(modulation=modulation), packets, 0).data, packets.data)


def test_repeated_codes_without_noise_give_finite_outputs():
    for paths in (1, 2):
        packets = tb.Uplink(users=4, chips=3, paths=paths, codes=torch.ones(4, 3), snr_db=300).sample(
            2, 9, seed=0
        )
        assert receive(tb.KnownChannelMMSE(), packets, 0).soft.isfinite().all()


@pytest.mark.parametrize("name", ["one path", "multipath"])
@pytest.mark.parametrize("settings", [{}, {"coherent": True}, {"detector": tb.Predictive(2, [1.5, -0.6])}])
def test_pieces_equal_the_whole(name, settings, monkeypatch):
    packets = LINKS[name].sample(3, symbols=40, seed=2, dtype=torch.complex128)
    receiver = tb.KnownChannelMMSE(**settings)
    whole = receiver(packets.received, channel=packets.channel)
    monkeypatch.setitem(channel_module._VALUES_AT_ONCE, "cpu", 100)
    state, soft = None, []
    for span in slice(1), slice(1, 17), slice(17, None):
        out = receiver(packets.received[:, span], channel=packets.channel[:, span], state=state)
        state, soft = out.state, [*soft, out.soft]
    torch.testing.assert_close(torch.cat(soft, 1), whole.soft)
    assert state.position == 40


@pytest.mark.parametrize("name", ["one path", "multipath"])
@pytest.mark.parametrize("coherent", [False, True])
def test_gradients_reach_the_input_and_the_channel(name, coherent):
    packets = replace(LINKS[name], snr_db=5).sample(1, symbols=4, seed=3, dtype=torch.complex128)

    def soft(received, gains):
        return tb.KnownChannelMMSE(coherent=coherent)(
            received, channel=replace(packets.channel, gains=gains)
        ).soft

    inputs = [x.clone().requires_grad_() for x in (packets.received, packets.channel.gains)]
    assert torch.autograd.gradcheck(soft, inputs, fast_mode=True)


def test_its_settings_rebuild_it_and_its_taps_learn():
    coherent = tb.KnownChannelMMSE(coherent=True).replace()
    assert (coherent.differential, coherent.modulation) == (False, "bpsk")
    receiver, packets = tb.KnownChannelMMSE(detector=tb.Predictive(3)), tb.Uplink().sample(4, 50, seed=0)
    tb.soft_ber(receive(receiver, packets, 10).soft, packets.data).backward()
    (taps,) = receiver.hyperparameters()["detector.taps"].parameters()
    assert (taps.grad != 0).all()


@pytest.mark.parametrize("name", ["one path", "multipath", "relay"])
def test_it_and_sinr_run_on_a_device_that_holds_no_values(name):
    packets = LINKS[name].sample(2, symbols=4, seed=0, device="meta")
    out = receive(tb.KnownChannelMMSE().to("meta"), packets, 2, record=("filter",))
    assert tb.sinr(out.history["filter"], packets.channel, relative=True).shape == out.soft.shape == (2, 4)


def test_wrong_arguments_are_named():
    packets, receiver = tb.Uplink().sample(2, symbols=10, seed=0), tb.KnownChannelMMSE()
    with pytest.raises(TypeError, match="channel must be the simulated"):
        receiver(packets.received)
    with pytest.raises(ValueError, match="slice both alike"):
        receiver(packets.received[:, :5], channel=packets.channel)
    with pytest.raises(TypeError, match="index a channel with a slice"):
        packets.channel[0]
    with pytest.raises(ValueError, match="coherent detection is of plain BPSK"):
        tb.KnownChannelMMSE(coherent=True, modulation="dqpsk")
    with pytest.raises(ValueError, match="needs coherent=True"):
        tb.KnownChannelMMSE(modulation="bpsk")
