"""Held-out packets, and tables of what receivers do on them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

import torchbidir as tb
from torchbidir.links import Link
from torchbidir.tuning.data import Simulated
from torchbidir.tuning.scores import Scores, score
from torchbidir.tuning.settings import Settings

HELD_OUT_SEED = 2015
"""No run is trained or chosen on it."""
PRESET_PACKET = {"symbols": 600, "start": 200}
TRAIN = Path(__file__).parents[2] / "train"
FIGURES = TRAIN.with_name("docs") / "figures"
CPU = torch.device("cpu")


def held_out(
    receivers: Sequence[Any], packets: int, link: Link | None = None, **settings: Any
) -> list[Scores]:
    """Count each receiver's errors on the same `packets` packets of each rate and SNR."""
    data = Simulated(link or tb.Uplink(), Settings(seed=HELD_OUT_SEED, test_packets=packets, **settings))
    return score(receivers, data, "test", CPU)


def tune(receiver: Any, **settings: Any) -> Any:
    """Return the tuned receiver. The studies test it themselves."""
    return tb.tune(receiver, test_packets=2, enable_progress_bar=False, **settings).receiver


def ber(scores: Scores, condition: int | None = None) -> str:
    tally = scores.tally(condition)
    return "{:#.3g} [{:#.3g}, {:#.3g}]".format(tally.ber, *tally.interval)


def ratio(scores: Scores, reference: Scores, condition: int | None = None, digits: int = 2) -> str:
    """A paired ratio of BERs and the wider side of its 95% interval; both BERs if errors are too few."""
    found = scores.ratio(reference, condition)
    if found is None:
        return f"{ber(scores, condition)} against below {reference.tally(condition).interval[1]:.2g}"
    return f"{found[0]:.{digits}f} ± {found[2] - found[0]:.{digits}f}"


def header(*cells: str) -> None:
    print()
    row(cells)
    row(["---"] * len(cells))


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
