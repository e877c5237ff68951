"""Errors counted packet by packet, so that receivers tried on the same packets can be compared in pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from torchbidir.evaluation.metrics import wrong
from torchbidir.evaluation.tally import Tally
from torchbidir.tuning.calls import call, grouped, own_losses, soft_of
from torchbidir.tuning.data import Data

NEAR_CHANCE = 0.4
_FEWEST_PACKETS_IN_ERROR = 10


@dataclass(frozen=True)
class Scores:
    """One receiver's results.

    Attributes:
        errors: [conditions, packets].
        diverged: [conditions, packets], 1 where an output is not finite.
        bits: Those counted in a packet.
        loss: [conditions], the mean of a loss of your own; else None.
    """

    errors: Tensor
    diverged: Tensor
    bits: int
    loss: Tensor | None = None

    @property
    def lost(self) -> Tensor:
        """[conditions, packets], True where a packet diverged or its BER is near chance."""
        return (self.diverged > 0) | (self.errors >= NEAR_CHANCE * self.bits)

    @property
    def ber(self) -> Tensor:
        """[conditions]."""
        return self.errors.sum(1).double() / (self.errors.shape[1] * self.bits)

    def tally(self, condition: int | None = None) -> Tally:
        """The count at one condition, or at all, where one packet of each makes an independent sample."""
        errors, diverged = self._rows(condition)
        sums = errors.sum(0).tolist()
        return Tally(
            packets=len(sums),
            bits=errors.numel() * self.bits,
            errors=sum(sums),
            squared_errors=sum(count**2 for count in sums),
            packets_in_error=len(sums) - sums.count(0),
            diverged=int(diverged.sum()),
        )

    def ratio(self, other: "Scores", condition: int | None = None) -> tuple[float, float, float] | None:
        """This BER over `other`'s and its 95% limits, by the delta method; None if errors are too few."""
        mine, theirs = (scores._rows(condition)[0].sum(0).double() for scores in (self, other))
        informative = int(min(mine.count_nonzero(), theirs.count_nonzero()))
        if informative < _FEWEST_PACKETS_IN_ERROR:
            return None
        ratio = mine.mean() / theirs.mean()
        spread = (mine / mine.mean() - theirs / theirs.mean()).std() / len(mine) ** 0.5
        margin = (spread * stdtrit(informative - 1, 0.975)).exp()
        return ratio.item(), (ratio / margin).item(), (ratio * margin).item()

    def _rows(self, condition: int | None) -> tuple[Tensor, Tensor]:
        rows = slice(None) if condition is None else slice(condition, condition + 1)
        return self.errors[rows], self.diverged[rows]


def count(soft: Tensor, data: Tensor) -> Tensor:
    """[2, B]: each packet's errors, and 1 if it diverged."""
    soft, data = soft.flatten(1), data.flatten(1)
    return torch.stack([wrong(soft, data).sum(1), ~soft.isfinite().all(1)])


@torch.no_grad()
def score(
    receivers: Sequence[nn.Module],
    data: Data,
    split: str,
    device: torch.device,
    *,
    rank: int = 0,
    processes: int = 1,
    add_up: Callable[[Tensor], Tensor] = lambda counts: counts,
) -> list[Scores]:
    """Run each receiver on a split. Processes share its pieces, and `add_up` sums a tensor over them."""
    conditions, size = len(data.conditions), data.sizes[split]
    counts = torch.zeros(len(receivers), 2, conditions, size, dtype=torch.int64, device=device)
    losses = torch.zeros(len(receivers), conditions, dtype=torch.float64, device=device)
    for piece in data.pieces(split)[rank::processes]:
        batches = data.held_out(split, piece, device)
        for receiver, table, loss in zip(receivers, counts, losses, strict=True):
            for batch in grouped(receiver, batches, data):
                out = call(receiver.eval(), batch, batch.pilots, data)
                found = count(data.counted(soft_of(out, batch)), data.counted(batch.packets.data))
                table[:, batch.rows, piece.start : piece.stop] = found.view(2, len(batch.rows), -1)
                if data.settings.own_loss:
                    loss[batch.rows] += own_losses(out, batch, data).double() * (len(piece) / size)
    means = add_up(losses).cpu() if data.settings.own_loss else [None] * len(receivers)
    return [
        Scores(errors, diverged, data.bits, loss)
        for (errors, diverged), loss in zip(add_up(counts).cpu(), means, strict=True)
    ]
