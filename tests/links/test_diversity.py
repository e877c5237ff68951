"""Antennas, subcarriers, a line of sight and a carrier offset, against closed forms and direct sums."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchbidir as tb
from tests.links.test_uplink import SILENT, assert_mean, matched
from torchbidir.evaluation.reception import signature_for

DOUBLE = {"seed": 0, "dtype": torch.complex128}


def diversity_ber(branches, mu):
    """The BER of combining equal Rayleigh branches: mu is ρ·γ/(1 + γ), or √(γ/(1 + γ)) if coherent."""
    terms = (math.comb(branches - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(branches))
    return ((1 - mu) / 2) ** branches * sum(terms)


def combined_errors(packets, signatures):
    y = packets.received @ signatures.mH
    return (y[:, 1:] * y[:, :-1].conj()).real.sum(2) * packets.data[:, 1:] < 0


@pytest.mark.parametrize(("antennas", "snr_db", "rate"), [(2, 5, 0.02), (3, 10, 0.15)])
def test_antennas_give_the_ber_of_differential_detection_with_diversity(antennas, snr_db, rate):
    link = tb.Uplink(users=1, chips=2, antennas=antennas, snr_db=snr_db, fading_rate=rate, scatterers=100)
    packets, snr = link.sample(600, 300, seed=1), 10 ** (snr_db / 10)
    each = packets.signature[:, None] * torch.eye(antennas).repeat_interleave(2, 1)
    expected = diversity_ber(antennas, j0(2 * math.pi * rate) * snr / (1 + snr))
    assert_mean(combined_errors(packets, each), expected, slack=0.01)


@pytest.mark.parametrize(("paths", "antennas"), [(3, 1), (2, 2)])
def test_subcarriers_give_that_ber_with_a_branch_for_each_path(paths, antennas):
    settings = {"users": 1, "chips": 4, "snr_db": 6, "fading_rate": 0.05, "scatterers": 100}
    packets = tb.MulticarrierUplink(paths=paths, antennas=antennas, **settings).sample(500, 300, seed=2)
    rake, snr = torch.nn.Module(), 10**0.6 / paths
    rake.fingers, rake.branches = paths, antennas
    expected = diversity_ber(paths * antennas, j0(2 * math.pi * 0.05) * snr / (1 + snr))
    assert_mean(combined_errors(packets, signature_for(rake, packets)), expected, slack=0.01)


def test_the_known_channel_receiver_has_the_ber_of_maximal_ratio_combining():
    link = tb.Uplink(users=1, chips=2, antennas=2, snr_db=2, fading_rate=0.1, scatterers=100)
    packets, snr = link.replace(modulation="bpsk").sample(400, 300, seed=3), 10**0.2
    soft = tb.KnownChannelMMSE(coherent=True)(packets.received, channel=packets.channel).soft
    assert_mean(soft * packets.data < 0, diversity_ber(2, math.sqrt(snr / (1 + snr))), slack=0.01)


def test_a_line_of_sight_gives_the_rician_ber():
    factor, snr = 4, 10**0.6
    link = tb.Uplink(users=1, chips=1, snr_db=6, fading_rate=0.001, rician_factor=factor, scatterers=100)
    packets = link.sample(10_000, 25, seed=4)
    expected = (1 + factor) / (2 * (1 + factor + snr)) * math.exp(-factor * snr / (1 + factor + snr))
    assert_mean(combined_errors(packets, packets.signature[:, None]), expected)


def test_a_line_of_sight_is_on_the_first_path_with_one_doppler_shift_and_spares_the_noise():
    link = tb.Uplink(users=1, paths=2, antennas=2, rician_factor=1e12, fading_rate=0.1)
    direct, scattered = (x.sample(3, 20, **DOUBLE) for x in (link, link.replace(rician_factor=0)))
    first = direct.channel.gains[:, :, 0, ::2]
    turns = first[:, 1:] / first[:, :-1]
    assert (first.abs() ** 2 - 0.5).abs().max() < 1e-4 and (turns - turns[:, :1, :1]).abs().max() < 1e-4
    assert (first[:, 0, 0] - first[:, 0, 1]).abs().min() > 0.01
    assert torch.equal(direct.channel.gains[..., 1::2], scattered.channel.gains[..., 1::2])
    assert torch.equal(direct.data, scattered.data)


def test_a_carrier_offset_turns_the_stream_chip_by_chip():
    link = tb.Uplink(users=3, chips=8, paths=3, antennas=2, snr_db=SILENT)
    still, turning = (link.replace(carrier_offset=x).sample(2, 30, **DOUBLE) for x in (0, -0.75))
    times = (torch.arange(30)[:, None] + torch.arange(10) / 8).double().repeat(1, 2)
    assert (turning.received - still.received * torch.exp(-1.5j * math.pi * times)).abs().max() < 1e-5
    assert torch.equal(turning.signature, still.signature)


def test_each_user_may_have_its_own_offset_which_the_correlation_factors_follow():
    link = tb.Uplink(users=2, chips=2, carrier_offset=[0.1, 0], fading_rate=0.05)
    channel, plain = (x.sample(300, 100, seed=5).channel for x in (link, link.replace(carrier_offset=0)))
    torch.testing.assert_close(channel.gains[:, :, 1], plain.gains[:, :, 1])
    assert (tb.correlation_factors(link) - tb.correlation_factors(channel)).abs().max() < 0.02
    with pytest.raises(ValueError, match="no carrier offset"):
        tb.analytical_sinr(link, channel.codes, 5)


def test_subcarriers_see_the_paths_frequency_response():
    link = tb.MulticarrierUplink(users=1, chips=8, paths=3, antennas=2, cyclic_prefix=4, snr_db=SILENT)
    packets = link.sample(2, 6, **DOUBLE)
    response = np.fft.fft(packets.channel.gains.view(2, 6, 2, 3).numpy(), 8).reshape(2, 6, 16)
    expected = response * (packets.symbols[..., None] * packets.signature[:, None]).numpy()
    np.testing.assert_allclose(packets.received, expected, atol=1e-12)
    single = link.replace(paths=1, antennas=1).sample(2, 6, **DOUBLE)
    torch.testing.assert_close(matched(single), single.symbols * single.channel.gains[:, :, 0, 0])


def test_a_short_prefix_and_an_offset_equal_a_sample_by_sample_modem():
    settings = {"users": 1, "chips": 8, "paths": 4, "cyclic_prefix": 1, "snr_db": SILENT, "fading_rate": 0.1}
    plain, packets = (
        tb.MulticarrierUplink(carrier_offset=x, **settings).sample(1, 5, **DOUBLE) for x in (0, 0.25)
    )
    body, stream = np.fft.ifft(plain.signature[0].numpy(), norm="ortho"), np.zeros(5 * 9 + 3, complex)
    for i, n, path in np.ndindex(5, 9, 4):
        stream[9 * i + n + path] += (
            complex(plain.symbols[0, i] * plain.channel.gains[0, i, 0, path]) * body[n - 1]
        )
    stream *= np.exp(2j * math.pi * 0.25 * np.arange(len(stream)) / 9)
    expected = np.fft.fft(stream[:45].reshape(5, 9)[:, 1:], norm="ortho")
    np.testing.assert_allclose(packets.received[0], expected, atol=1e-5)


LINKS = [
    kind(users=3, chips=4, snr_db=10, fading_rate=0.1, modulation="bpsk", **settings)
    for kind, settings in [
        (tb.Uplink, {"antennas": 2}),
        (tb.Uplink, {"antennas": 2, "paths": 3, "carrier_offset": [0.1, -0.2, 0.3], "rician_factor": 2}),
        (tb.Uplink, {"carrier_offset": 0.3}),
        (tb.MulticarrierUplink, {"carrier_offset": 0.3, "cyclic_prefix": 2}),
        (tb.MulticarrierUplink, {"paths": 3}),
        (tb.MulticarrierUplink, {"paths": 3, "antennas": 2, "cyclic_prefix": 0, "carrier_offset": 0.2}),
    ]
]


@pytest.mark.parametrize("link", LINKS)
def test_the_known_channel_filter_and_its_sinr_equal_a_direct_solve(link):
    packets = link.sample(2, 7, **DOUBLE)
    channel = packets.channel[:, 1:6]
    columns = torch.cat([channel.signatures(lag) for lag in channel.lags], 2).mT
    wanted, others = columns[..., :1], columns[..., 1:]
    best = torch.linalg.solve(others @ others.mH + 0.1 * torch.eye(channel.shape[2]).double(), wanted)
    out = tb.KnownChannelMMSE(coherent=True)(packets.received[:, 1:6], channel=channel, record=("filter",))
    torch.testing.assert_close(out.soft, 4 * (best[..., 0].conj() * packets.received[:, 1:6]).sum(2).real)
    torch.testing.assert_close(tb.sinr(out.history["filter"], channel), (wanted.mH @ best).real[..., 0, 0])


@pytest.mark.parametrize("link", LINKS)
def test_the_sinr_is_that_of_the_received_rows(link):
    packets = link.sample(300, 100, seed=6)
    signal = packets.channel.signatures()[:, :, 0]
    filters = packets.signature[:, None].expand_as(signal)
    passed = (filters.conj() * signal).sum(2)
    rest = matched(packets) - passed * packets.symbols
    assert_mean(rest.abs() ** 2 * tb.sinr(filters, packets.channel) / passed.abs() ** 2, 1)


@pytest.mark.parametrize("link", LINKS[1::4])
def test_they_draw_and_are_solved_on_a_device_that_holds_no_values(link, monkeypatch):
    packets = link.sample(2, 5, after=link.sample(2, 5, seed=0, device="meta"))
    bound = tb.KnownChannelMMSE(coherent=True).to("meta")
    assert bound(packets.received, channel=packets.channel).soft.is_meta
    monkeypatch.setattr("torchbidir.receivers.mmse._WITHOUT_FLOAT64", ("meta",))
    with pytest.raises(TypeError, match="float64, which meta lacks"):
        bound(packets.received, channel=packets.channel)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"antennas": 0}, "antennas must be an integer"),
        ({"rician_factor": -3}, "rician_factor must be a finite number of at least 0"),
        ({"carrier_offset": 500}, "carrier_offset must be a finite number from -8 to 8"),
        ({"carrier_offset": [0, 0.1]}, "carrier_offset must be one number or 8"),
        ({"cyclic_prefix": 17}, "cyclic_prefix must be an integer from 0 to 16"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        tb.MulticarrierUplink(**settings)
