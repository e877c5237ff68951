"""Measure the coded link of docs/sionna.md, and compare the fading with Sionna's.

python -m benchmarks.coded
"""

import contextlib
import io
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from scipy.constants import speed_of_light
from scipy.special import j0
from scipy.stats import binomtest
from sionna.phy.channel.tr38901 import TDL
from torch import Tensor

import torchbidir as tb

PAGE = Path(__file__).parents[1] / "docs" / "sionna.md"
EDGES = (0, 1, 2, 4, 6, math.inf)
RATE, LAGS = 0.02, (5, 10, 30)


def run_page(examples: int | None = None) -> dict[str, Any]:
    """Run the page's examples, or the first few, and return their variables."""
    variables: dict[str, Any] = {"__name__": __name__}
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    with contextlib.redirect_stdout(io.StringIO()):
        exec("\n".join(blocks[:examples]), variables)
    return variables


def failed_blocks(decoder: Any, bits: Tensor, sent: Tensor, soft: Tensor) -> dict[str, int]:
    """Codewords lost from the soft values, and from decisions that all get the true mean reliability."""
    wrong = (soft * sent < 0).float().mean()
    hard = soft.sign() * ((1 - wrong) / wrong).log()
    return {name: int((decoder(-x) != bits).any(1).sum()) for name, x in (("hard", hard), ("soft", soft))}


def calibration(sent: Tensor, soft: Tensor) -> list[tuple[float, float, float]]:
    """In each band of |soft|: the error rate that it predicts, the counted one and half its interval."""
    rows = []
    for low, high in pairwise(EDGES):
        inside = (soft.abs() >= low) & (soft.abs() < high)
        counts, errors = inside.sum(1), (inside & (soft * sent < 0)).sum(1)
        counted = errors.sum() / counts.sum()
        spread = 1.96 * (errors - counted * counts).norm() / counts.sum()
        rows.append((soft[inside].abs().neg().sigmoid().mean().item(), counted.item(), spread.item()))
    return rows


def fading_statistics(paths: int, symbols: int = 100) -> dict[str, tuple[float, Tensor, Tensor]]:
    """Each statistic in theory, and its value on each of our paths and of Sionna's."""
    ours = tb.Uplink(users=1, fading_rate=RATE).sample(paths, symbols, seed=0).channel.gains[:, :, 0, 0]
    carrier, symbol_rate = 3.5e9, 1e4
    speed = RATE * symbol_rate * speed_of_light / carrier
    tdl = TDL("A", 100e-9, carrier, min_speed=speed, max_speed=speed, device="cpu")
    taps = torch.cat([tdl(100, symbols, symbol_rate)[0][:, 0, 0, 0, 0, 0] for _ in range(paths // 100)])
    both = (ours, taps / tdl.mean_powers[0].real.sqrt())

    statistics = {
        "power": (1.0, *[h.abs().square().mean(1) for h in both]),
        "share of time 10 dB down": (
            1 - math.exp(-0.1),
            *[(h.abs() ** 2 < 0.1).float().mean(1) for h in both],
        ),
    }
    for lag in LAGS:
        products = [(h[:, lag:] * h[:, :-lag].conj()).real.mean(1) for h in both]
        statistics[f"correlation at lag {lag}"] = (j0(2 * math.pi * RATE * lag), *products)
    return statistics


def main(blocks: int = 2000) -> None:
    page = run_page()
    print("| Eb/N0, dB | BER before decoding | blocks lost, hard | blocks lost, soft |\n|---|---|---|---|")
    draws = {ebno_db: page["transmit"](blocks, ebno_db) for ebno_db in (10, 12, 14, 16)}
    for ebno_db, (bits, sent, soft) in draws.items():
        cells = []
        for lost in failed_blocks(page["decoder"], bits, sent, soft).values():
            low, high = binomtest(lost, blocks).proportion_ci()
            cells.append(f"{lost / blocks:.4f} [{low:.4f}, {high:.4f}]")
        print(f"| {ebno_db} | {tb.ber(soft, sent):.3f} | {' | '.join(cells)} |", flush=True)

    print("\n| size of the soft value | predicted errors | counted |\n|---|---|---|")
    for (low, high), (predicted, counted, spread) in zip(
        pairwise(EDGES), calibration(*draws[12][1:]), strict=True
    ):
        print(f"| {low} to {high} | {predicted:.4f} | {counted:.4f} ± {spread:.4f} |")

    print("\n| | Clarke's model | torchbidir | Sionna |\n|---|---|---|---|")
    for name, (theory, *samples) in fading_statistics(2 * blocks).items():
        cells = [f"{x.mean():.3f} ± {1.96 * x.std() / len(x) ** 0.5:.3f}" for x in samples]
        print(f"| {name} | {theory:.3f} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
