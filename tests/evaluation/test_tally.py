import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchbidir.evaluation.tally import Tally


def tally_of(errors, length):
    errors = np.asarray(errors)
    sums = errors.size, errors.size * length, errors.sum(), (errors**2).sum(), (errors > 0).sum()
    return Tally(*map(int, sums))


def test_counts_and_their_sum():
    soft = torch.tensor([[-1, 1, 1, 1], [1, -1, -1, 1], [1, 1, math.nan, 1]])
    data = torch.ones(3, 4)
    whole = Tally.count(soft, data, start=1)
    assert whole == Tally(packets=3, bits=9, errors=3, squared_errors=5, packets_in_error=2, diverged=1)
    assert Tally.count(soft[:1], data[:1], start=1) + Tally.count(soft[1:], data[1:], start=1) == whole


def test_no_errors_give_a_bound_that_falls_with_the_packets():
    few, many = tally_of([0] * 100, 500), tally_of([0] * 1000, 500)
    assert few.interval[0] == 0 and few.precision == math.inf
    # Half the bits of the share of packets that could have been lost unseen.
    assert many.interval[1] == pytest.approx(0.5 * (1 - 0.025 ** (1 / 1000)), rel=0.02)
    assert few.interval[1] > 9 * many.interval[1]


def test_many_packets_give_students_interval():
    errors = np.random.default_rng(0).poisson(np.linspace(1, 50, 5000))
    low, high = stats.t.interval(0.95, errors.size - 1, errors.mean() / 500, stats.sem(errors) / 500)
    assert tally_of(errors, 500).interval == pytest.approx((low, high), abs=0.02 * (high - low))


@pytest.mark.parametrize("errors", [[3], [0, 0], [0, 10], [10, 10], [10, 9], [5, 5], [1, 1, 1], [0, 0, 1]])
def test_extreme_counts_give_an_interval_around_the_estimate(errors):
    tally = tally_of(errors, 10)
    low, high = tally.interval
    assert 0 <= low <= tally.ber <= high <= 1 and low < high


@pytest.mark.parametrize(("snr_db", "packets"), [(0, 8), (10, 32), (10, 256), (20, 256), (30, 1024)])
def test_coverage_when_each_packet_has_one_rayleigh_gain(snr_db, packets):
    rng, snr = np.random.default_rng(0), 10 ** (snr_db / 10)
    errors = rng.binomial(300, 0.5 * np.exp(-snr * rng.exponential(size=(2000, packets))))
    low, high = np.array([tally_of(run, 300).interval for run in errors]).T
    exact = 0.5 / (1 + snr)
    assert 0.92 <= np.mean((low <= exact) & (exact <= high)) <= 0.975
