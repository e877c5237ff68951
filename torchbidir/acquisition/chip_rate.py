"""Take a carrier offset out of samples, and bring them to chip rate."""

import math
from collections.abc import Callable

import numpy as np

Reader = Callable[[int, int], np.ndarray]
"""Returns the samples from `start` to `stop` as [..., stop − start], with zeros where there are none."""


def read_chips(read: Reader, first: float, count: int, samples_per_chip: float, carrier: float) -> np.ndarray:
    """Return `count` chips from chip `first` on, each the mean of x[n]·exp(−j2π·carrier·n/R) over its span.

    This is the filter matched to rectangular chips of R samples. Neither R nor `first` need be whole: a
    sample that straddles two chips is shared between them. `carrier` is in cycles a chip.

    >>> samples = np.array([1, 1, 1, 4, 4, 4, 0])
    >>> read_chips(lambda start, stop: samples[start:stop], 0, 4, 1.5, 0).real
    array([1., 1., 4., 4.])
    """
    if samples_per_chip == 1 and first == int(first):
        return _derotate(read(int(first), int(first) + count), int(first), carrier)
    # Rounding keeps an edge that is meant to be whole from reaching into the sample before it.
    edges = ((first + np.arange(count + 1)) * samples_per_chip).round(6)
    start = math.floor(edges[0])
    samples = _derotate(read(start, math.floor(edges[-1]) + 1), start, carrier / samples_per_chip)
    whole, fraction = np.floor(edges).astype(int) - start, edges % 1
    with np.errstate(all="ignore"):
        before_edge = np.where(fraction > 0, fraction * samples[..., whole], 0)
        return (np.add.reduceat(samples, whole, -1)[..., :-1] + np.diff(before_edge)) / samples_per_chip


def excerpt(samples: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return samples[..., start:stop], with zeros before the first and after the last."""
    before = min(max(-start, 0), stop - start)
    inside = samples[..., max(start, 0) : max(stop, 0)]
    after = stop - start - before - inside.shape[-1]
    return np.pad(inside, [(0, 0)] * (samples.ndim - 1) + [(before, after)]) if before or after else inside


def _derotate(samples: np.ndarray, start: int, cycles_a_sample: float) -> np.ndarray:
    if not cycles_a_sample:
        return samples
    with np.errstate(all="ignore"):
        return samples * np.exp(-2j * np.pi * cycles_a_sample * (start + np.arange(samples.shape[-1])))
