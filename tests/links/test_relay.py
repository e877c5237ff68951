"""The relay link against a computation hop by hop."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbidir as tb


def through_the_hops(channel, amplitudes, sent, relay_noise=0.0):
    """What reaches the destination of packet 0, but for its own noise, given the symbols `sent` [T,K]."""
    codes, first, second = (x[0].numpy() for x in (channel.codes, channel.first_hop, channel.second_hop))
    heard = np.zeros((*second.shape, codes.shape[1]), complex)
    for i, relay, user in np.ndindex(first.shape):
        heard[i, relay] += amplitudes[user] * sent[i, user] * first[i, relay, user] * codes[user]
    return (channel.amplification[0].item() * second[..., None] * (heard + relay_noise)).sum(1)


@pytest.mark.parametrize(("relays", "shared_gain"), [(1, False), (3, False), (2, True)])
def test_signal_equals_the_hops(relays, shared_gain):
    link = tb.RelayUplink(
        users=3, relays=relays, shared_gain=shared_gain, snr_db=300, interference_db=[6, -6], fading_rate=0.1
    )
    packets = link.sample(1, symbols=20, seed=0, dtype=torch.complex128)
    channel, received = packets.channel, packets.received[0].numpy()
    faded = np.linalg.lstsq(channel.codes[0].T.numpy(), received.T, rcond=None)[0].T
    sent = np.sign((faded / channel.gains[0, :, :, 0].numpy()).real)
    np.testing.assert_array_equal(sent[:, 0], packets.symbols[0])
    np.testing.assert_allclose(received, through_the_hops(channel, [1, 10**0.3, 10**-0.3], sent), atol=1e-6)
    assert torch.equal(channel.first_hop[..., 0], channel.first_hop[..., 1]) == shared_gain


def test_noise_is_that_of_the_relays_forwarded_and_the_destinations_own():
    link = tb.RelayUplink(users=1, chips=20_000, relays=2, snr_db=40, fading_rate=0.2)
    packets = link.sample(1, symbols=12, seed=1, dtype=torch.complex128)
    sent = packets.symbols.T.numpy()
    parts = np.random.default_rng(0).normal(size=(12, 3, 20_000, 2)) * 0.01 / np.sqrt(2)
    noises = parts[..., 0] + 1j * parts[..., 1]
    clean = through_the_hops(packets.channel, [1], sent)
    by_hops = through_the_hops(packets.channel, [1], sent, noises[:, :2]) + noises[:, 2] - clean
    variance = (packets.received[0].numpy() - clean).var(1)
    np.testing.assert_allclose(variance, by_hops.var(1), rtol=0.04)
    np.testing.assert_allclose(variance, packets.channel.noise_variance[0], rtol=0.03)
    assert variance.max() > 1.3 * variance.min()


@pytest.mark.parametrize("relays", [1, 4])
def test_the_relays_together_send_as_much_energy_as_the_users(relays):
    link = replace(tb.RelayUplink(users=4, snr_db=3, fading_rate=0.1, interference_db=3), relays=relays)
    received = link.sample(400, symbols=200, seed=2).received
    energy = received.abs().square().sum(2).mean().item() - 16 * 10**-0.3
    assert energy == pytest.approx(1 + 3 * 10**0.3, rel=0.03)


def test_a_wrong_setting_is_named():
    with pytest.raises(ValueError, match="relays must be an integer"):
        tb.RelayUplink(relays=0)
    with pytest.raises(TypeError, match="shared_gain must be True or False"):
        tb.RelayUplink(shared_gain="yes")
