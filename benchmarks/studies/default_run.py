"""The default run beside the paper's constants and a grid: python -m benchmarks.studies.default_run"""

import itertools

import torch

import torchbidir as tb
from benchmarks.studies.common import ber, header, held_out, ratio, row, tune
from torchbidir.tuning.settings import STANDARD_RATES

GRID = list(itertools.product([0.15 * 1.1**n for n in range(16)], [0.5, 0.9, 0.95, 0.999], [0.5, 0.9, 0.99]))
GRID_PACKETS = 200


def nlms(step_size: object = 0.1, forgetting: object = 0.95, power_forgetting: object = 0.99) -> tb.Receiver:
    return tb.BidirectionalNLMS(step_size, "anchor", power_forgetting, weighting=tb.Mixing(forgetting))


@torch.no_grad()
def best_of_grid() -> tuple[float, ...]:
    """With a value for each packet, one call runs a packet at every point of the grid."""
    receiver, totals = nlms(*torch.tensor(GRID).T), torch.zeros(len(GRID))
    rates = torch.tensor(STANDARD_RATES).repeat(GRID_PACKETS)
    packets = tb.Uplink(fading_rate=rates).sample(len(rates), symbols=500, seed=1)
    for received, symbols, data, signature in zip(*packets[:4], strict=True):
        out = receiver(received.expand(len(GRID), -1, -1), symbols[:150], signature=signature)
        totals += tb.ber(out.soft, data.expand(len(GRID), -1), start=150, per_packet=True)
    return GRID[totals.argmin()]


def main() -> None:
    receivers = {
        "the paper's constants": nlms(),
        "the grid's best": nlms(*best_of_grid()),
        "tuned": tune(nlms()),
    }
    scores = held_out(list(receivers.values()), 2000, rates=STANDARD_RATES)
    header("receiver", "μ", "λ_e", "λ_M", "mean BER", "over the paper's", "over the grid's")
    for (name, receiver), mine in zip(receivers.items(), scores, strict=True):
        values = receiver.step_size, receiver.weighting.forgetting, receiver.power_forgetting
        ratios = [ratio(mine, other, digits=3) for other in scores[:2]]
        row([name, *(f"{float(value):.3g}" for value in values), ber(mine), *ratios])


if __name__ == "__main__":
    main()
