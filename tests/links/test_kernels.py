"""The simulator's CPU kernels against their definitions."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchbidir.links import fading, kernels
from torchbidir.links.source import Source


def scatterers(rate, paths):
    return fading.scatter(Source(0, torch.device("cpu"), torch.complex64), torch.full((paths,), rate), 20)


@pytest.mark.parametrize("superpose", [kernels.superpose, fading.superpose])
@pytest.mark.parametrize(("rate", "symbols"), [(0.5, 1), (0.01, 63), (0.5, 130), (0.05, 1_000_003)])
def test_fading_equals_the_direct_sum_in_double_precision(superpose, rate, symbols):
    step, phase = scatterers(rate, 2)
    clock = np.arange(symbols)[-200:]
    turns = (step.numpy()[..., None] / 2**32) * clock + phase.numpy()[..., None] / 2**32
    gains = superpose(step, phase, symbols)
    assert (gains.shape, gains.dtype) == ((2, symbols), torch.complex64)
    np.testing.assert_allclose(gains[:, -200:], np.exp(2j * np.pi * turns).sum(1) / math.sqrt(20), atol=3e-6)


def test_threefry_gives_the_known_answer_of_random123():
    assert kernels.threefry(np.uint32(0), np.uint32(0), np.uint32(0)) == (0x6B200159, 0x99BA4EFE)


def test_noise_is_the_box_muller_transform_of_threefry():
    keys = torch.tensor([[123456789, 987654321]], dtype=torch.int32)
    words = np.array([kernels.threefry(*keys[0].numpy().astype(np.uint32), np.uint32(i)) for i in range(700)])
    power = -np.log((words[:, 0] // 2 + 0.5) / 2**31)
    expected = np.sqrt(power) * np.exp(2j * np.pi * words[:, 1] / 2**32)
    np.testing.assert_allclose(kernels.gaussian(keys, 700)[0], expected, atol=3e-6)


def test_noise_is_white_circular_and_gaussian_into_its_tail():
    noise = kernels.gaussian(torch.arange(8, dtype=torch.int32).view(4, 2), 500_000).numpy()
    assert stats.kstest(noise[0].real * math.sqrt(2), "norm").pvalue > 1e-3
    assert stats.kstest(noise[1].imag * math.sqrt(2), "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(noise) ** 2 > 9).sum()), noise.size, math.exp(-9)).pvalue > 1e-3
    for products in noise**2, noise[:, 1:] * noise[:, :-1].conj(), noise[1:] * noise[:-1].conj():
        assert abs(products.mean()) < 4e-3
