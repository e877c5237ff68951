"""Turn the paper's words into tests on an interval, and the tests into a verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchbidir.paper.estimates import Estimate


class Needs(NamedTuple):
    """The range that the whole of an interval must lie in."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"> {self.low:g}"
        return f"< {self.high:g}" if self.low == -math.inf else f"{self.low:g} to {self.high:g}"


# Differences of SINR, in dB.
HIGHER, LOWER = Needs(low=0), Needs(high=0)
NOTICEABLY_HIGHER = Needs(low=0.5)
SIMILAR = Needs(-0.5, 0.5)
MARGINALLY_LOWER = Needs(-0.5, 0)
NO_REAL_GAIN = Needs(high=0.5)
CLOSE = Needs(-1, 1)
FAILING = Needs(high=-3)
# Ratios.
SMALLER, LARGER = Needs(high=1), Needs(low=1)
SIGNIFICANTLY_SMALLER = Needs(high=0.9)
NEAR = Needs(high=1.5)
EQUAL = Needs(0.99, 1.01)
MINIMALLY_LARGER = Needs(high=1.25)
# A BER at which a receiver can go on with its own decisions.
USABLE = Needs(high=0.05)


@dataclass(frozen=True)
class Check:
    """One measurement that bears on a claim."""

    measure: str
    estimate: Estimate
    needs: Needs
    unit: str = ""

    @property
    def met(self) -> bool:
        """Whether the whole interval is where the claim needs it."""
        return self.needs.low < self.estimate.low and self.estimate.high < self.needs.high

    @property
    def refuted(self) -> bool:
        """Whether the whole interval is outside that range. A check that is neither needs more packets."""
        return self.estimate.high <= self.needs.low or self.needs.high <= self.estimate.low

    def __str__(self) -> str:
        margin = (self.estimate.high - self.estimate.low) / 2
        digits = max(2, math.ceil(-math.log10(margin))) if 0 < margin < math.inf else 2
        form = f"{'+' if self.unit else ''}.{digits}f"
        value, low, high = (format(number, form) for number in self.estimate)
        interval = "" if self.estimate.low == self.estimate.high else f" [{low}, {high}]"
        mark = "✓" if self.met else "✗"
        return f"{mark} {self.measure}: {f'{value} {self.unit}'.strip()}{interval}, needs {self.needs}"


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, in our words, and the figure that it concerns."""

    figure: str
    statement: str
    checks: Sequence[Check]

    @property
    def verdict(self) -> str:
        """Whether all of its checks are met, some, or none. It has none where the link rules them out."""
        if not self.checks:
            return "not tested"
        met = [check.met for check in self.checks]
        return "holds" if all(met) else "holds in part" if any(met) else "does not hold"


def markdown(claims: Sequence[Claim]) -> str:
    """Return the table of claims."""
    rows = [f"| {c.statement} | {'<br>'.join(map(str, c.checks))} | {c.verdict} |" for c in claims]
    return "\n".join(["| The paper says | We measure | Verdict |", "|---|---|---|", *rows, ""])
