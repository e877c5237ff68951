"""The correlation factors and the analytical SINR against theory and simulation."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchbidir as tb


@pytest.mark.parametrize(("kind", "hops"), [(tb.Uplink, 1), (tb.RelayUplink, 2)])
def test_correlation_factors_are_j0_in_theory_and_in_the_packets(kind, hops):
    link = kind(users=1, chips=1, fading_rate=0.08)
    expected = j0(2 * np.pi * 0.08 * np.array([1, 2, 3, 1, 2, 1])) ** hops
    np.testing.assert_allclose(tb.correlation_factors(link, 4), expected, atol=1e-6)
    measured = tb.correlation_factors(link.sample(1000, symbols=200, seed=0).channel, 4)
    np.testing.assert_allclose(measured, expected, atol=0.01)


def widest_gap(link, instants, **options):
    """The largest difference in dB between analysis and simulation from symbol 150 on."""
    packets = link.sample(400, symbols=400, seed=0)
    receiver = tb.BidirectionalNLMS(0.1, "power", instants=instants)
    with torch.no_grad():
        out = receiver(packets.received, packets.symbols, signature=packets.signature, record=("filter",))
    simulated = tb.sinr(out.history["filter"], packets.channel, relative=True).mean(0)
    analysis = tb.analytical_sinr(link, packets.channel.codes, 400, instants=instants, **options)
    return (10 * (analysis.sinr.mean(0) / simulated).log10() - link.snr_db)[150:].abs().max()


@pytest.mark.parametrize("rate", [0.001, 0.01])
@pytest.mark.parametrize("instants", [2, 3])
def test_analysis_is_within_1_db_of_simulation(rate, instants):
    assert widest_gap(tb.Uplink(snr_db=15, fading_rate=rate), instants) < 1


@pytest.mark.parametrize(("snr_db", "rate"), [(20, 0.001), (20, 0.01), (25, 0.01)])
def test_with_correlated_errors_it_holds_at_higher_snr(snr_db, rate):
    assert widest_gap(tb.Uplink(snr_db=snr_db, fading_rate=rate), 3, correlated_errors=True) < 1


def test_it_equals_the_recursion_written_out_and_k_and_g_split_it():
    codes = torch.randn(1, 3, 5, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    link = tb.Uplink(users=3, chips=5, snr_db=10, fading_rate=0.05, interference_db=10)
    analysis = tb.analytical_sinr(link, codes, 30, step_size=0.2)

    own, *others = (code / np.linalg.norm(code) for code in codes[0].numpy())
    r_s = np.outer(own, own.conj())
    r_i = sum(10 * np.outer(code, code.conj()) for code in others) + 0.1 * np.eye(5)
    r = r_s + r_i
    step, q, mean = 0.2 / np.trace(r).real, r_s, own
    for i in range(30):
        f = [j0(2 * np.pi * 0.05 * (far - near)) * r_s for near, far in combinations(range(3), 2) if far <= i]
        a = np.eye(5) + step * sum(f_n - r for f_n in f)
        q, mean = a @ q @ a.conj().T + step**2 * sum(r * 2 * np.trace(q @ (r - f_n)) for f_n in f), a @ mean
        assert analysis.sinr[0, i].item() == pytest.approx(
            (np.trace(q @ r_s) / np.trace(q @ r_i)).real, rel=1e-5
        )

    optimum, power = np.linalg.solve(r, own), np.trace(q @ r).real
    optimum /= np.sqrt(np.vdot(optimum, r @ optimum))
    g = np.outer(optimum, (mean / np.sqrt(power) - optimum).conj())
    np.testing.assert_allclose(analysis.optimal_filter[0], optimum, atol=1e-6)
    np.testing.assert_allclose(analysis.G[0], g, atol=1e-5)
    k = q / power - g - g.conj().T - np.outer(optimum, optimum.conj())
    np.testing.assert_allclose(analysis.K[0], k, atol=1e-5)
    assert np.linalg.eigvalsh(analysis.K[0].numpy()).min() > 0
    assert analysis.optimal_sinr.item() == pytest.approx(np.vdot(own, np.linalg.solve(r_i, own)).real)


def test_rate_and_snr_may_differ_per_packet():
    link = tb.Uplink(snr_db=torch.tensor([5.0, 25.0]), fading_rate=torch.tensor([0.001, 0.1]))
    codes = link.sample(2, symbols=1, seed=0).channel.codes
    alone = tb.analytical_sinr(replace(link, snr_db=25, fading_rate=0.1), codes[1:], 20).sinr
    torch.testing.assert_close(tb.analytical_sinr(link, codes, 20).sinr[1:], alone, rtol=1e-5, atol=0)


def test_sinr_is_free_of_scale_and_is_zero_for_no_filter():
    packets = tb.Uplink().sample(3, symbols=10, seed=0)
    scales = torch.tensor([1e-30, 1e30j, 0])[:, None]
    filters = (packets.signature * scales).requires_grad_()
    scaled = tb.sinr(filters, packets.channel)
    torch.testing.assert_close(scaled, tb.sinr(packets.signature, packets.channel) * (scales != 0))
    scaled.sum().backward()
    assert filters.grad.isfinite().all()


def test_wrong_arguments_are_named():
    packets = tb.Uplink().sample(2, symbols=10, seed=0)
    codes = packets.channel.codes
    for call, message in [
        (
            lambda: tb.sinr(packets.received[:, 1:], packets.channel),
            r"filters must be \[B,T,M\] = \[2, 10, 16\]",
        ),
        (lambda: tb.sinr(packets.signature, packets), "channel must be `packets.channel`"),
        (lambda: tb.correlation_factors(0.01), "source must be a link"),
        (lambda: tb.correlation_factors(packets.channel[:, :2]), "at least 3 symbols"),
        (lambda: tb.analytical_sinr(tb.Uplink(paths=2), codes, 10), "paths=1"),
        (lambda: tb.analytical_sinr(tb.Uplink(), codes[0], 10), r"codes must be \[B,K,N\]"),
        (lambda: tb.analytical_sinr(tb.Uplink(snr_db=torch.zeros(3)), codes, 10), "values for 3 packets"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
