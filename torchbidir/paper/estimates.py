"""Levels and differences in dB, with 95% intervals from the variance across packets."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

_DB = 10 / math.log(10)


class Estimate(NamedTuple):
    """A value and the ends of its interval."""

    value: float
    low: float
    high: float

    def linear(self) -> "Estimate":
        """Turn dB into ratios."""
        return Estimate(*(10 ** (level / 10) for level in self))


def decibels(over: list[np.ndarray], under: list[np.ndarray]) -> Estimate:
    """Return 10·log₁₀ of the product of the means of `over`, divided by that of `under`.

    Each array holds one value for each of the same packets. The interval is the delta method's, so what the
    arrays share cancels in it. A mean of 0 gives an interval without ends.
    """
    terms = [(1, values) for values in over] + [(-1, values) for values in under]
    if not all(values.mean() > 0 for _, values in terms):
        return Estimate(math.nan, -math.inf, math.inf)
    value = _DB * sum(sign * math.log(values.mean()) for sign, values in terms)
    influence = np.sum([sign * values / values.mean() for sign, values in terms], 0)
    margin = float(
        _DB * stdtrit(len(influence) - 1, 0.975) * influence.std(ddof=1) / math.sqrt(len(influence))
    )
    return Estimate(value, value - margin, value + margin)
