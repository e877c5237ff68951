"""The uplink against theory and against a chip-by-chip computation."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard
from scipy.special import j0

import torchbidir as tb

SILENT = 300  # an SNR in dB at which the noise is below rounding


def assert_mean(samples, expected, slack=0.0):
    """The mean over packets is within four standard errors of `expected`, beyond a relative `slack`."""
    samples = samples.double().flatten(1).mean(1)
    error = samples.std().item() / math.sqrt(len(samples))
    assert 4 * error < 0.1 * max(abs(expected), 0.1 if expected == 0 else 0), "too few packets to tell"
    assert abs(samples.mean().item() - expected) < 4 * error + slack * abs(expected)


def matched(packets):
    return (packets.received * packets.signature.conj()[:, None]).sum(2)


def test_each_path_of_each_user_has_its_power():
    link = tb.Uplink(users=3, paths=2, interference_db=[10, -3], path_powers_db=[0, -6], fading_rate=0.1)
    gains = link.sample(300, symbols=200, seed=0).channel.gains
    first = 1 / (1 + 10**-0.6)
    for user, power in enumerate([1, 10, 10**-0.3]):
        for path, share in enumerate([first, 1 - first]):
            assert_mean(gains[:, :, user, path].abs() ** 2, power * share)


@pytest.mark.parametrize("rate", [0.01, 0.05])
def test_autocorrelation_is_j0(rate):
    gains = tb.Uplink(users=4, chips=1, fading_rate=rate).sample(3000, 100, seed=1).channel.gains[..., 0]
    for lag in (1, 2, 5, 12, 70):
        measured = (gains[:, lag:] * gains[:, :-lag].conj()).mean()
        assert abs(measured - j0(2 * math.pi * rate * lag)) < 0.025
    assert (gains[..., 0] * gains[..., 1].conj()).mean().abs() < 0.03
    assert gains.square().mean().abs() < 0.03


def test_snr_and_rate_may_differ_per_packet():
    link = tb.Uplink(snr_db=torch.tensor([0.0, 20.0]), fading_rate=torch.tensor([0.0, 0.1]))
    mixed = link.sample(2, symbols=50, seed=2).received
    for packet, (snr_db, rate) in enumerate([(0, 0.0), (20, 0.1)]):
        alone = tb.Uplink(snr_db=snr_db, fading_rate=rate).sample(2, symbols=50, seed=2).received
        torch.testing.assert_close(mixed[packet], alone[packet])


@pytest.mark.parametrize("paths", [1, 3])
def test_noise_has_the_variance_that_the_snr_sets(paths):
    link = tb.Uplink(snr_db=7, paths=paths)
    noisy, clean = (replace(link, snr_db=snr).sample(100, 100, seed=3).received for snr in (7, SILENT))
    assert_mean((noisy - clean).abs() ** 2, 10**-0.7)
    assert_mean((noisy - clean).real ** 2, 10**-0.7 / 2)


def test_overlapping_windows_share_their_chips():
    received = tb.Uplink(chips=8, paths=3).sample(2, symbols=10, seed=0).received
    assert torch.equal(received[:, :-1, 8:], received[:, 1:, :2])


@pytest.mark.parametrize(("snr_db", "rate"), [(10, 0.01), (30, 0.1)])
def test_differential_ber_matches_the_closed_form(snr_db, rate):
    link = tb.Uplink(users=1, chips=2, snr_db=snr_db, fading_rate=rate, scatterers=100)
    packets = link.sample(1500, symbols=400, seed=4)
    y, snr = matched(packets), 10 ** (snr_db / 10)
    errors = (y[:, 1:] * y[:, :-1].conj()).real * packets.data[:, 1:] < 0
    assert_mean(errors, (1 + snr * (1 - j0(2 * math.pi * rate))) / (2 * (1 + snr)), slack=0.01)


def test_coherent_ber_matches_the_closed_form():
    link = tb.Uplink(users=1, chips=2, snr_db=10, fading_rate=0.05, scatterers=100, modulation="bpsk")
    packets = link.sample(1500, symbols=400, seed=5)
    errors = (matched(packets) * packets.channel.gains[:, :, 0, 0].conj()).real * packets.data < 0
    assert_mean(errors, (1 - math.sqrt(10 / 11)) / 2, slack=0.01)


@pytest.mark.parametrize(("modulation", "paths"), [("dbpsk", 1), ("bpsk", 3), ("dqpsk", 7)])
def test_signal_equals_a_chip_by_chip_convolution(modulation, paths):
    users, chips, symbols = 3, 7, 9
    codes = torch.randn(users, chips, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    link = tb.Uplink(
        users=users, chips=chips, codes=codes, snr_db=SILENT, fading_rate=0.1, modulation=modulation
    )
    draw = {"symbols": symbols, "seed": 6, "dtype": torch.complex128}
    packets = replace(link, paths=paths, interference_db=[3, -2]).sample(1, **draw)
    gains, codes = packets.channel.gains[0].numpy(), (codes / codes.norm(dim=1, keepdim=True)).numpy()
    # The stream is linear in the symbols, so the interferers', which packets leave out, can be solved for.
    response = np.zeros((symbols * chips + paths - 1, symbols, users), complex)
    for i, user, chip, path in np.ndindex(symbols, users, chips, paths):
        response[i * chips + chip + path, i, user] += gains[i, user, path] * codes[user, chip]
    windows = np.concatenate([response[i * chips : (i + 1) * chips + paths - 1] for i in range(symbols)])
    windows, received = windows.reshape(len(windows), -1), packets.received.numpy().ravel()
    sent = np.linalg.lstsq(windows, received, rcond=None)[0].round()
    np.testing.assert_allclose(windows @ sent, received, atol=1e-12)
    np.testing.assert_array_equal(abs(sent), 1)
    np.testing.assert_array_equal(sent[::users], packets.symbols[0])
    np.testing.assert_allclose(packets.signature[0], np.pad(codes[0], (0, paths - 1)))


@pytest.mark.parametrize(
    ("register", "peak"), [(3, 5), (5, 9), (6, 17), (7, 17), (9, 33), (10, 65), (11, 65)]
)
def test_gold_codes_have_three_valued_correlation(register, peak):
    chips = 2**register - 1
    link = tb.Uplink(users=chips + 2 if register < 7 else 6, chips=chips, codes="gold")
    spectra = np.fft.fft(link.sample(1, symbols=1, seed=0).channel.codes[0].sign().double().numpy())
    values = {v for a, b in combinations(spectra, 2) for v in np.fft.ifft(a * b.conj()).real.round()}
    assert values == {-1, -peak, peak - 2}


def test_walsh_codes_are_the_rows_of_a_hadamard_matrix():
    codes = tb.Uplink(users=5, codes="walsh").sample(1, symbols=1, seed=0).channel.codes[0]
    np.testing.assert_array_equal(4 * codes, hadamard(16)[:5])


def test_own_codes_may_be_time_slots_and_serve_fewer_users():
    link = tb.Uplink(users=3, chips=3, codes=torch.eye(3)).replace(users=2)
    assert torch.equal(link.sample(1, symbols=1, seed=0).channel.codes[0], torch.eye(3)[:2])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_neither_the_default_precision_nor_that_of_a_setting_changes_the_packets(dtype):
    def draw():
        settings = {"codes": torch.tensor([[1.0, -1.0]]), "snr_db": torch.tensor([3.0]), "rician_factor": 1}
        link = tb.MulticarrierUplink(users=1, chips=2, carrier_offset=0.1, **settings)
        return link.sample(1, 9, seed=0, data=-torch.ones(1, 9)).received

    expected = draw()
    torch.set_default_dtype(dtype)
    try:
        assert torch.equal(draw(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_random_codes_and_symbols_are_fair_and_independent():
    packets = tb.Uplink(users=2, modulation="bpsk").sample(2000, symbols=16, seed=7)
    codes = packets.channel.codes * 4
    assert set(codes.unique().tolist()) == {-1, 1}
    signs = torch.cat([codes.flatten(1), packets.data, torch.ones(2000, 1)], 1)
    assert (signs.T @ signs / 2000 - torch.eye(49)).abs().max() < 0.1


@pytest.mark.parametrize("modulation", ["dbpsk", "bpsk", "dqpsk"])
def test_symbols_carry_the_users_own_data(modulation):
    link = tb.Uplink(modulation=modulation)
    data = -link.sample(3, symbols=40, seed=8).data.long()
    packets = link.sample(3, symbols=40, seed=9, data=data)
    turn = packets.symbols[:, 1:] * (1 if modulation == "bpsk" else packets.symbols[:, :-1].conj())
    expected = torch.view_as_complex(data.float()) / (1 + 1j) if modulation == "dqpsk" else data.float()
    torch.testing.assert_close(turn, expected[:, 1:])
    assert torch.equal(packets.data[:, 1:], data[:, 1:].float())
    assert (packets.data[:, 0] == (data[:, 0] if modulation == "bpsk" else 1)).all()


def test_a_seed_fixes_channel_and_noise_for_every_modulation_and_precision():
    def noise(modulation, dtype):
        packets = tb.Uplink(users=1, snr_db=0, modulation=modulation).sample(3, 30, seed=10, dtype=dtype)
        assert packets.received.dtype == packets.signature.dtype == dtype
        clean = packets.symbols[..., None] * packets.channel.signatures()[:, :, 0]
        return (packets.received - clean).to(torch.complex64), packets.channel.gains.to(torch.complex64)

    for other in ("bpsk", torch.complex64), ("dqpsk", torch.complex64), ("dbpsk", torch.complex128):
        torch.testing.assert_close(noise(*other), noise("dbpsk", torch.complex64))


def test_seeds_differ_and_leave_the_global_generator_alone():
    before = torch.get_rng_state()
    draws = [tb.Uplink().sample(2, symbols=5, seed=seed).received for seed in (0, 1, 2**32, None, None)]
    assert not any(torch.equal(a, b) for a, b in combinations(draws, 2))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("link", [tb.Uplink(paths=2), tb.RelayUplink()])
def test_packets_do_not_depend_on_the_thread_count(link):
    threads = torch.get_num_threads()
    try:
        draws = [torch.set_num_threads(n) or link.sample(37, 500, seed=0).received for n in (1, 3)]
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*draws)


@pytest.mark.parametrize(
    "link",
    [
        tb.Uplink(paths=3, modulation="dqpsk", interference_db=3, fading_rate=torch.tensor([0.01, 0.02])),
        tb.Uplink(chips=31, codes="gold"),
        tb.RelayUplink(),
    ],
)
def test_links_draw_on_a_device_that_holds_no_values(link):
    on_meta, on_cpu = (link.sample(2, symbols=11, seed=0, device=device) for device in ("meta", "cpu"))
    for there, here in zip(on_meta[:4], on_cpu[:4], strict=True):
        assert (there.device.type, there.shape, there.dtype) == ("meta", here.shape, here.dtype)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": 0}, "users must be an integer"),
        ({"chips": 2.5}, "chips must be an integer"),
        ({"snr_db": float("nan")}, "snr_db must be a finite"),
        ({"snr_db": torch.zeros(2, 2)}, "snr_db must be a number or a real tensor"),
        ({"fading_rate": 0.6}, "fading_rate .* from 0 to 0.5"),
        ({"fading_rate": torch.tensor([0.1, -0.1])}, "fading_rate .* from 0 to 0.5"),
        ({"modulation": "DBPSK"}, "did you mean 'dbpsk'"),
        ({"codes": "gold"}, "chips must be one of"),
        ({"codes": "gold", "chips": 7, "users": 10}, "users must be at most 9"),
        ({"codes": np.ones((4, 16))}, r"codes must have shape .*\[8, 16\]"),
        ({"codes": torch.zeros(8, 16)}, "none may be all zero"),
        ({"codes": np.ones((8, 16), bool)}, "codes must be signed"),
        ({"codes": np.arange(128).reshape(8, 16) % 2}, "codes hold only 0 and 1"),
        ({"codes": "walsh", "chips": 12}, "power of 2"),
        ({"snr_db": [10, 20]}, "use torch.tensor"),
        ({"codes": None}, "codes must be one of .* or an array"),
        ({"interference_db": [0, 0]}, "interference_db must be one number or 7"),
        ({"paths": 17}, "paths must be an integer from 1 to 16"),
        ({"paths": 2, "path_powers_db": [0, "low"]}, "path_powers_db must be a number"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.Uplink(**settings)


@pytest.mark.parametrize(
    ("settings", "call", "message"),
    [
        ({}, {"symbols": 0}, "symbols must be an integer"),
        ({}, {"seed": -1}, "seed must be an integer"),
        ({}, {"dtype": torch.float32}, "dtype must be torch.complex64"),
        ({}, {"data": torch.ones(2, 4)}, r"data must have shape \[2, 5\]"),
        ({}, {"data": torch.zeros(2, 5)}, "map bits 0/1"),
        ({"snr_db": torch.zeros(3)}, {}, "snr_db has values for 3 packets"),
        ({"codes": torch.ones(3, 8, 16)}, {}, "codes are for 3 packets"),
    ],
)
def test_a_wrong_draw_is_named(settings, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.Uplink(**settings).sample(2, **{"symbols": 5, **call})
