"""What options, gradients, threads and size cost, relative to a plain forward call."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import torchbidir as tb
from benchmarks import simulator as direct_sums
from benchmarks.speed.timing import BATCH, RECEIVERS, SYMBOLS, draw, public_call, race, table


def options(device: str, out: Path) -> str:
    """Times as multiples of the plain receiver's forward call on the usual threads."""
    rows = []
    for rule, kind in RECEIVERS.items():
        for chips in (16, 32):
            packets = draw(chips, device)
            plain, tracked = public_call(kind(), packets, False), packets.received.clone().requires_grad_()
            calls = {
                "plain": plain,
                "mixing": public_call(kind(weighting=tb.Mixing()), packets, False),
                "switching": public_call(kind(weighting=tb.Switching()), packets, False),
                "backward": public_call(kind(), packets, True),
                "backward, to the input too": public_call(kind(), packets._replace(received=tracked), True),
                "one thread": partial(_on_one_thread, plain),
            }
            times = race(calls, rounds=12, seconds=0.1)
            base = times.pop("plain")
            # A call with a backward pass includes its forward one.
            costs = [
                timing.median / base.median - name.startswith("backward") for name, timing in times.items()
            ]
            rows.append([rule, chips, base.speed(), *(f"{cost:.2f}" for cost in costs)])
    return table("Time, in plain forward calls", ["rule", "M", "M symbols/s", *times], rows)


def _on_one_thread(call: Callable[[], torch.Tensor]) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        call()
    finally:
        torch.set_num_threads(threads)


def growth(device: str, out: Path) -> str:
    """Ten times the packets, and ten times the symbols."""
    rows = []
    sizes = ((BATCH, SYMBOLS), (10 * BATCH, SYMBOLS), (BATCH, 10 * SYMBOLS))
    batches = [draw(16, device, *size) for size in sizes]
    for rule in ("NLMS", "CG"):
        for backward in (False, True):
            calls = {
                n: public_call(RECEIVERS[rule](), packets, backward) for n, packets in enumerate(batches)
            }
            base, *larger = (timing.median for timing in race(calls, rounds=3).values())
            rows.append(
                [rule, "with backward" if backward else "forward", *(f"{t / base:.1f}" for t in larger)]
            )
    return table("Time at ten times the size, M = 16", ["rule", "pass", "×10 packets", "×10 symbols"], rows)


def simulator(device: str, out: Path) -> str:
    """Drawing packets, beside summing each scatterer's cosine and sine."""
    speeds = direct_sums.measure(device=device)
    rows = []
    for name, ratio in direct_sums.speedups(speeds).items():
        low, middle, high = (speed / 1e6 for speed in statistics.quantiles(speeds[name]))
        rows.append([name, f"{middle:.3g} ({low:.3g}–{high:.3g})", f"{ratio:.1f}"])
    return table("The simulator, 8 users and M = 16", ["method", "M symbols/s", "ours, times that"], rows)
