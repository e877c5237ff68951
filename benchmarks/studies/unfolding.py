"""Whether a learned recurrent rule of O(M) cost pays: python -m benchmarks.studies.unfolding [FOLDER]

It trains for some minutes. With FOLDER, the runs are kept there, and a later call goes on from them.
"""

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch

import torchbidir as tb
from benchmarks.studies.common import PRESET_PACKET, ber, header, held_out, ratio, row
from benchmarks.studies.learned_rule import Gated
from torchbidir.tuning.scores import Scores

TRAINING = {
    "rates": [0.002, 0.02, 0.05, 0.1],
    "snr_db": [15, 28],
    "vary": [
        {},
        {"users": 3},
        {"users": 12},
        {"interference_db": 15},
        {"interference_db": [0, 0, 0, 0, 0, 0, 20]},
    ],
    "objective": "geometric",
    "batch_size": 320,
    "validation_packets": 64,
    "test_packets": 2,
    "val_check_interval": 100,
    "learning_rate": 0.1,
    "network_learning_rate": 0.03,
    "decay_steps": 100,
    "anneal_steps": 0,
    "enable_progress_bar": False,
    **PRESET_PACKET,
}
STEPS = {"constant gates": (0, 500), "learned rule": (8, 500)}
"""Each rule's hidden units, and its steps of training."""

# None of these rates, SNRs and links but the first was trained on.
TEST = {"rates": [0.005, 0.035, 0.075], "snr_db": [20, 30], **PRESET_PACKET}
TEST_LINKS = {
    "8 users": tb.Uplink(),
    "5 users": tb.Uplink(users=5),
    "14 users": tb.Uplink(users=14),
    "interferers 10 dB up": tb.Uplink(interference_db=10),
    "interferers 20 dB up": tb.Uplink(interference_db=20),
    "16 users, 32 chips": tb.Uplink(users=16, chips=32),
}
TEST_PACKETS, TIMED_CHIPS, RESAMPLES = 256, (16, 64), 1000


def trained(hidden: int, steps: int, folder: Path | None) -> Any:
    """The gated rule with the detector of "low-cost", which goes on learning with it."""
    torch.manual_seed(0)
    rule = Gated(hidden, instants=2, detector=tb.preset("low-cost").detector.replace(joint=True))
    kept = {} if folder is None else {"out": folder / f"hidden-{hidden}", "resume": True}
    return tb.tune(rule, tb.Uplink(), max_steps=steps, **kept, **TRAINING).receiver


def gap_closed(rule: Scores, worse: Scores, better: Scores) -> str:
    """The share of the difference in BER that `rule` makes up, with a bootstrap's 95% interval."""
    errors = torch.stack([scores.errors.sum(0).double() for scores in (rule, worse, better)])
    packets = errors.shape[1]
    draws = torch.randint(packets, (RESAMPLES, packets), generator=torch.Generator().manual_seed(0))
    mine, high, low = torch.cat([errors[:, None], errors[:, draws]], 1).sum(2)
    shares = (high - mine) / (high - low)
    return f"{shares[0]:.0%} [{shares[1:].quantile(0.025):.0%}, {shares[1:].quantile(0.975):.0%}]"


@torch.no_grad()
def costs(receivers: list[Any], chips: int) -> list[float]:
    """Each receiver's median CPU time over the first one's. They take turns, on one thread."""
    packets = tb.Uplink(chips=chips).sample(512, PRESET_PACKET["symbols"], seed=0)
    torch.set_num_threads(1)

    def seconds(receiver: Any) -> float:
        start = time.process_time()
        receiver(packets.received, packets.symbols[:, :150], signature=packets.signature)
        return time.process_time() - start

    _compiling, *rounds = [list(map(seconds, receivers)) for _ in range(4)]
    medians = list(map(statistics.median, zip(*rounds, strict=True)))
    return [median / medians[0] for median in medians]


def main(folder: Path | None) -> None:
    cheap = tb.preset("low-cost")
    others = {name: trained(*size, folder) for name, size in STEPS.items()}
    others["fast-fading"] = tb.preset("fast-fading")
    receivers = [cheap, *others.values()]
    header("link", "low-cost's BER", *others, "gap closed")
    for name, link in TEST_LINKS.items():
        base, constant, learned, exact = held_out(receivers, TEST_PACKETS, link, **TEST)
        ratios = [ratio(scores, base) for scores in (constant, learned, exact)]
        row([name, ber(base), *ratios, gap_closed(learned, base, exact)])
    for chips in TIMED_CHIPS:
        row([f"CPU time at {chips} chips", *(f"{cost:.1f}" for cost in costs(receivers, chips)), ""])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
