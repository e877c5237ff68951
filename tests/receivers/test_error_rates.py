"""What the receivers achieve, on links and on real recordings."""

import numpy as np
import pytest
import torch

import torchbidir as tb

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def error_rate(receiver, packets, start=200, signed=True):
    out = receiver(
        packets.received, packets.symbols[:, :150], signature=packets.signature if signed else None
    )
    return tb.ber(out.soft, packets.data, start=start).item()


def bound(packets, start):
    return tb.ber(
        tb.KnownChannelMMSE()(packets.received, channel=packets.channel).soft, packets.data, start=start
    )


# From a separate prototype of the same equations, whose own Monte Carlo spread is about 10%.
@pytest.mark.parametrize(
    ("rate", "snr_db", "expected"),
    [
        (0.005, 15, (0.039, 0.033, 0.032)),
        (0.02, 20, (0.019, 0.014, 0.013)),
        (0.05, 25, (0.046, 0.020, 0.017)),
        (0.05, 30, (0.043, 0.018, 0.015)),
        (0.1, 30, (0.22, 0.064, 0.053)),
    ],
)
def test_error_rates_match_an_independent_implementation(rate, snr_db, expected):
    packets = tb.Uplink(snr_db=snr_db, fading_rate=rate).sample(600, symbols=600, seed=11)
    receivers = (
        tb.BidirectionalNLMS(constraint="power"),
        tb.BidirectionalCG(weighting=tb.Mixing()),
        tb.BidirectionalCG(weighting=tb.Mixing(), symmetric=True),
    )
    assert [error_rate(receiver, packets) for receiver in receivers] == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(("rate", "snr_db"), [(0.001, 15), (0.01, 20), (0.02, 15)])
def test_long_streams_stay_near_the_bound(rate, snr_db):
    packets = tb.Uplink(snr_db=snr_db, fading_rate=rate).sample(32, symbols=20_000, seed=12)
    limit = 1.4 * bound(packets, 17_000)
    for receiver in (tb.BidirectionalNLMS(), tb.BidirectionalCG(), tb.BidirectionalRLS()):
        assert error_rate(receiver, packets, 17_000) < limit


def test_the_power_constraint_drifts_on_a_long_stream():
    packets = tb.Uplink(snr_db=15, fading_rate=0.02).sample(8, symbols=12_000, seed=13)
    assert error_rate(tb.BidirectionalNLMS(constraint="power"), packets, 10_000) > 0.3


@pytest.mark.parametrize("kind", [tb.BidirectionalNLMS, tb.BidirectionalCG])
def test_pilots_stand_in_for_a_signature(kind):
    packets = tb.Uplink(snr_db=15, fading_rate=0.01).sample(400, symbols=600, seed=14)
    receiver = kind(weighting=tb.Mixing())
    assert error_rate(receiver, packets, signed=False) < 1.25 * error_rate(receiver, packets)


@pytest.mark.parametrize(("snr_db", "decibels"), [(15, 0.01), (40, 0.2)])
def test_rls_stays_accurate_in_single_precision(snr_db, decibels):
    packets = tb.Uplink(snr_db=snr_db).sample(4, symbols=100_000, seed=15)
    received = packets.received
    received[:, 30_000:50_000] = 0
    receiver = tb.BidirectionalRLS(weighting=tb.Mixing())
    single, double = (
        receiver(x, packets.symbols, signature=packets.signature)
        for x in (received, received.to(torch.complex128))
    )
    assert single.soft.isfinite().all()
    ends = [tb.sinr(out.state.filter[:, None].cfloat(), packets.channel[:, -1:]) for out in (single, double)]
    assert 10 * (ends[0] / ends[1]).log10().abs().max() < decibels
    assert (single.data != double.data).float().mean() < 1e-4


@pytest.mark.parametrize("kind", [tb.BidirectionalNLMS, tb.BidirectionalCG, tb.BidirectionalRLS])
def test_input_with_no_noise_is_decoded_without_error(kind):
    packets = tb.Uplink(users=3, snr_db=200, fading_rate=0).sample(8, symbols=20_000, seed=16)
    assert error_rate(kind(), packets, 15_000) == 0


def test_soft_outputs_are_close_to_log_likelihood_ratios():
    packets = tb.Uplink(snr_db=15, fading_rate=0.01).sample(200, symbols=600, seed=17)
    out = tb.BidirectionalCG()(packets.received, packets.symbols[:, :150], signature=packets.signature)
    size, wrong = out.soft[:, 200:].abs(), (out.data != packets.data)[:, 200:]
    band = (size > 1) & (size < 2)
    assert abs(wrong[band].float().mean() - (-size[band]).sigmoid().mean()) < 0.05


def test_adaptive_taps_beat_differential_detection_in_fast_fading():
    packets = tb.Uplink(snr_db=30, fading_rate=0.05).sample(128, symbols=600, seed=18)
    receiver = tb.BidirectionalCG(0.997, symmetric=True, detector=tb.Predictive(6, adaptive=True))
    assert error_rate(receiver, packets) < 0.4 * bound(packets, 200)


def test_dqpsk_is_near_its_bound():
    packets = tb.Uplink(modulation="dqpsk").sample(32, symbols=400, seed=19)
    known = tb.KnownChannelMMSE(modulation="dqpsk")(packets.received, channel=packets.channel)
    assert error_rate(tb.BidirectionalRLS(modulation="dqpsk"), packets) < 1.4 * tb.ber(
        known.soft, packets.data, start=200
    )


@pytest.mark.parametrize(("name", "edge"), [("prn16", 11), ("prn26_tone", 5)])
def test_gps_recordings_give_the_true_sign_changes(gps, name, edge):
    file = np.load(gps / f"{name}.npz")
    received, code = torch.tensor(file["received"])[None], torch.tensor(file["signature"])
    blocks = (received * code).view(1, -1, 33, 31).sum(3)
    changes = [
        (out.data[0, 100:] < 0).nonzero()[:, 0] + 100
        for out in (
            tb.BidirectionalNLMS()(received, signature=code),
            tb.BidirectionalCG()(blocks, signature=torch.ones(33)),
            tb.BidirectionalRLS()(blocks, signature=torch.ones(33)),
        )
    ]
    assert len(changes[0]) == 11 and (changes[0] % 20 == edge).all()
    assert all(torch.equal(found, changes[0]) for found in changes)


@pytest.mark.parametrize("kind", [tb.BidirectionalNLMS, tb.BidirectionalRLS])
def test_a_rake_gains_from_three_paths_and_its_soft_outputs_suit_a_decoder(kind):
    packets = tb.Uplink(users=4, paths=3, snr_db=12, fading_rate=0.01).sample(64, symbols=700, seed=20)
    single, rake = (
        kind(fingers=fingers)(packets.received, signature=packets.signature).soft for fingers in (1, 3)
    )
    assert tb.ber(rake, packets.data, start=200) < 0.35 * tb.ber(single, packets.data, start=200)
    smaller, given, larger = (tb.cross_entropy(k * rake, packets.data, start=200) for k in (0.7, 1, 1.4))
    assert given < min(smaller, larger)
