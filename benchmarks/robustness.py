"""What sudden events cost each receiver: python -m benchmarks.robustness [packets]

An entry is the BER from 600 to 1,200 symbols after the event, over that of the same packets undisturbed.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchbidir as tb
from benchmarks.studies.common import HELD_OUT_SEED, ber, header, ratio, row
from torchbidir.tuning.scores import Scores

PILOTS, EVENT, COUNTED, LENGTH = 150, 800, 1400, 2000
# The ninth user is there to join.
LINK = tb.Uplink(users=9, interference_db=[0] * 7 + [-300])
# Decision-directed coherent receivers lose their phase in a fade, so theirs is a channel that stands still.
STILL = dataclasses.replace(LINK, modulation="bpsk", fading_rate=0)

RECEIVERS: dict[str, Callable[[], Any]] = {
    "NLMS": tb.BidirectionalNLMS,
    "CG": tb.BidirectionalCG,
    "RLS": tb.BidirectionalRLS,
    "anchored CG": lambda: tb.BidirectionalCG(constraint="anchor"),
    "anchored RLS": lambda: tb.BidirectionalRLS(constraint="anchor"),
    "RLS, 2 fingers": lambda: tb.BidirectionalRLS(fingers=2),
    "fast-fading": lambda: tb.preset("fast-fading"),
    "low-cost": lambda: tb.preset("low-cost"),
    "matched filter": tb.MatchedFilter,
    "conventional NLMS": tb.ConventionalNLMS,
    "conventional CG": tb.ConventionalCG,
    "conventional RLS": tb.ConventionalRLS,
}


def events(link: tb.Uplink, packets: tb.Packets) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each event's name, with the rows and the pilots that a receiver gets."""
    rows, pilots = packets.received, packets.symbols[:, :PILOTS]
    generator = torch.Generator().manual_seed(HELD_OUT_SEED)
    noise = torch.randn(rows.shape, dtype=rows.dtype, generator=generator) * 10 ** (-link.snr_db / 20)

    def spliced(other: Tensor, start: int, stop: int = LENGTH) -> Tensor:
        return torch.cat([rows[:, :start], other[:, start:stop], rows[:, stop:]], 1)

    yield "none", rows, pilots
    yield "50 dB up", spliced(10**2.5 * rows, EVENT), pilots
    yield "50 dB down", spliced(10**-2.5 * rows, EVENT), pilots
    yield "first row 80 dB down", spliced(1e-4 * rows, 0, 1), pilots
    yield "muted for 500", spliced(1e-3 * noise, EVENT - 500, EVENT), pilots
    late = torch.nn.functional.pad(packets.symbols[:, EVENT : EVENT + PILOTS], (EVENT, 0))
    yield "burst after noise", spliced(noise, 0, EVENT), late
    yield "the same, no pilots", spliced(noise, 0, EVENT), pilots[:, :0]
    joined = dataclasses.replace(link, interference_db=[0] * 7 + [20])
    yield (
        "user 20 dB up joins",
        spliced(joined.sample(len(rows), LENGTH, seed=HELD_OUT_SEED).received, EVENT),
        pilots,
    )


@torch.no_grad()
def main(count: int) -> None:
    for index, (name, make) in enumerate(RECEIVERS.items()):
        receiver = make()
        link = LINK if receiver.differential else STILL
        packets, scores = link.sample(count, LENGTH, seed=HELD_OUT_SEED), {}
        for event, rows, pilots in events(link, packets):
            soft = receiver(rows, pilots, signature=packets.signature).soft[:, COUNTED:]
            errors = (~(soft * packets.data[:, COUNTED:] > 0)).sum(1)
            scores[event] = Scores(errors[None], ~soft.isfinite().all(1)[None], LENGTH - COUNTED)
        usual = scores.pop("none")
        if not index:
            header("receiver", "undisturbed BER", *scores)
        row([name, ber(usual), *(ratio(disturbed, usual) for disturbed in scores.values())])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 512)
