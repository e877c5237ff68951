"""The link simulator beside a direct sum of cosines: `python -m benchmarks.simulator`."""

import argparse
import math
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchbidir as tb


def direct_sum(link: tb.Uplink, batch: int, symbols: int, device: torch.device, group: int) -> Tensor:
    """Draw single-path packets the plain way, with a cosine and a sine for each scatterer and symbol.

    The sum runs over `group` packets at a time. Its float32 phases lose accuracy in long packets.
    """
    draw = {"generator": torch.Generator(device).manual_seed(0), "device": device}
    angle, phase = 2 * math.pi * torch.rand(2, batch, link.users, link.scatterers, 1, **draw)
    doppler = 2 * math.pi * link.fading_rate * angle.cos()
    clock = torch.arange(symbols, device=device, dtype=torch.float32)
    gains = []
    for steps, phases in zip(doppler.split(group), phase.split(group), strict=True):
        phases = torch.addcmul(phases, steps, clock)
        gains.append(torch.complex(phases.cos().sum(2), phases.sin().sum(2)) / math.sqrt(link.scatterers))
    sent = 2.0 * torch.randint(2, (batch, link.users, symbols), **draw) - 1
    codes = (2.0 * torch.randint(2, (batch, link.users, link.chips), **draw) - 1) / math.sqrt(link.chips)
    noise = torch.randn(batch, symbols, link.chips, dtype=torch.complex64, **draw)
    return noise.baddbmm_((torch.cat(gains) * sent).mT, codes.to(noise), beta=10 ** (-link.snr_db / 20))


def measure(
    batch: int = 512, symbols: int = 500, chips: int = 16, repeats: int = 7, device: str = "cpu"
) -> dict[str, list[float]]:
    """Return each simulator's speed in every repeat, in symbols a second. They take turns, once warm."""
    link, place = tb.Uplink(users=8, chips=chips), torch.device(device)
    simulators: dict[str, Callable[[], Tensor]] = {
        "torchbidir": lambda: link.sample(batch, symbols, seed=0, device=place).received,
        "direct sum": lambda: direct_sum(link, batch, symbols, place, group=batch),
        "direct sum, 8 packets at a time": lambda: direct_sum(link, batch, symbols, place, group=8),
    }
    speeds: dict[str, list[float]] = {name: [] for name in simulators}
    for _ in range(repeats + 1):
        for name, simulate in simulators.items():
            start = time.perf_counter()
            simulate()[-1, -1, -1].item()  # reading a value waits for the device
            speeds[name].append(batch * symbols / (time.perf_counter() - start))
    return {name: values[1:] for name, values in speeds.items()}


def speedups(speeds: dict[str, list[float]]) -> dict[str, float]:
    """Return our median speed over that of each simulator in the result of `measure`."""
    ours = statistics.median(speeds["torchbidir"])
    return {name: ours / statistics.median(values) for name, values in speeds.items()}


def main() -> None:
    """Print the speeds and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    speeds = measure(device=parser.parse_args().device)
    for name, ratio in speedups(speeds).items():
        low, middle, high = (f(speeds[name]) / 1e6 for f in (min, statistics.median, max))
        print(
            f"{name:32} {middle:6.2f} M symbols/s ({low:.2f} to {high:.2f}), ours is {ratio:.1f} times that"
        )


if __name__ == "__main__":
    main()
