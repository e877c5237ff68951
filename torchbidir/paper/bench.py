"""Run receivers on the same packets, and keep each packet's SINR/SNR and BER over bins of symbols."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbidir.evaluation.metrics import ber
from torchbidir.evaluation.reception import link_for, receive
from torchbidir.evaluation.sinr import sinr
from torchbidir.evaluation.tally import Tally
from torchbidir.links import Channel, Link, Packets
from torchbidir.receivers import Receiver

BATCH = 128


def channel_of(packets: Packets) -> Channel:
    """Return the true channel, which every experiment needs."""
    if packets.channel is None:
        raise ValueError("the paper's experiments need a link whose packets have their channel")
    return packets.channel


@dataclass(frozen=True)
class Trace:
    """One quantity for each packet in each bin of symbols.

    Attributes:
        edges: the first symbol of each bin, and the end of the last.
        values: [packets, bins], SINR/SNR as a linear ratio, or BER.
        tallies: for BER, each bin's count over all packets.
    """

    edges: Sequence[int]
    values: np.ndarray
    tallies: Sequence[Tally] = ()

    def over(self, start: int, stop: int) -> np.ndarray:
        """Return each packet's mean between two edges."""
        return self.values[:, self.edges.index(start) : self.edges.index(stop)].mean(1, dtype=np.float64)


@dataclass(frozen=True)
class Bench:
    """How much to simulate, and where.

    Attributes:
        packets: for each curve or point.
        seed: of all the packets.
        shrink: simulate only 1/`shrink` of the symbols, up to 10: a smoke test, with no meaning.
    """

    packets: int
    seed: int = 0
    device: torch.device | str = "cpu"
    shrink: int = 1

    def draws(self, link: Link, symbols: int) -> Iterator[Packets]:
        """Yield the packets in batches."""
        for first in range(0, self.packets, BATCH):
            size, seed = min(BATCH, self.packets - first), self.seed * 2**32 + first
            yield link.sample(size, symbols // self.shrink, seed=seed, device=self.device)

    def binned(self, values: Tensor, edges: Sequence[int]) -> np.ndarray:
        """Average `values` [B,T], which begin at the first of the evenly spaced `edges`, over each bin."""
        return values.unflatten(1, (len(edges) - 1, -1)).mean(2).cpu().numpy()

    def sinr(
        self, link: Link, receivers: Mapping[str, Receiver], pilots: int, edges: Sequence[int]
    ) -> dict[str, Trace]:
        """Return each receiver's SINR/SNR. A packet that has diverged counts as 0."""
        span = slice(edges[0] // self.shrink, None)
        values: dict[str, list[np.ndarray]] = {name: [] for name in receivers}
        for name, packets, _, filters in self._receive(link, receivers, pilots, edges[-1], ("filter",)):
            ratios = sinr(filters["filter"][:, span], channel_of(packets)[:, span], relative=True)
            values[name].append(self.binned(ratios.nan_to_num(0), edges))
        return {name: Trace(edges, np.concatenate(parts)) for name, parts in values.items()}

    def ber(
        self, link: Link, receivers: Mapping[str, Receiver], pilots: int, edges: Sequence[int]
    ) -> dict[str, Trace]:
        """Return each receiver's BER. Symbol 0, which carries no data, is left out."""
        bins = list(pairwise(max(1, edge // self.shrink) for edge in edges))
        values: dict[str, list[np.ndarray]] = {name: [] for name in receivers}
        tallies = {name: [Tally() for _ in bins] for name in receivers}
        for name, packets, soft, _ in self._receive(link, receivers, pilots, edges[-1], ()):
            rates = [ber(soft, packets.data, start=start, stop=stop, per_packet=True) for start, stop in bins]
            values[name].append(torch.stack(rates, 1).cpu().numpy())
            for n, (start, stop) in enumerate(bins):
                tallies[name][n] += Tally.count(soft, packets.data, start=start, stop=stop)
        return {name: Trace(edges, np.concatenate(parts), tallies[name]) for name, parts in values.items()}

    def _receive(
        self,
        link: Link,
        receivers: Mapping[str, Receiver],
        pilots: int,
        symbols: int,
        record: tuple[str, ...],
    ) -> Iterator[tuple[str, Packets, Tensor, dict[str, Tensor]]]:
        """Yield each receiver's name, packets, soft outputs and history, batch by batch."""
        groups: dict[str, dict[str, Receiver]] = {}
        for name, receiver in receivers.items():
            ready = deepcopy(receiver).to(self.device).requires_grad_(False)
            groups.setdefault(link_for(receiver, link).modulation, {})[name] = ready
        for modulation, group in groups.items():
            for packets in self.draws(link.replace(modulation=modulation), symbols):
                for name, receiver in group.items():
                    out = receive(receiver, packets, pilots // self.shrink, record=record)
                    yield name, packets, out.soft, out.history

    def for_tuning(self) -> "Bench":
        """Return a smaller bench with other packets, on which to choose a setting."""
        return replace(self, packets=max(8, self.packets // 4), seed=self.seed + 1)
