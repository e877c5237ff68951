"""Run any receiver on simulated packets."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

from torch import nn

from torchbidir import checks
from torchbidir.links import Link, Packets


def receive(
    receiver: nn.Module,
    packets: Packets,
    pilots: int,
    *,
    signature: bool = True,
    record: Sequence[str] = (),
) -> Any:
    """Return the receiver's output on `packets`, whose first `pilots` symbols it is told.

    It is told the signature unless `signature` is False, and the channel if its `forward` takes one.
    """
    checks.integer("pilots", pilots, 0, packets.symbols.shape[1])
    told: dict[str, Any] = {"signature": packets.signature if signature else None}
    if "channel" in inspect.signature(receiver.forward).parameters:
        told["channel"] = packets.channel
    if record:
        told["record"] = record
    return receiver(packets.received, packets.symbols[:, :pilots] if pilots else None, **told)


def link_for(receiver: nn.Module, link: Link) -> Link:
    """Return `link` with the modulation that `receiver` detects. A seed's channel and noise stay the same."""
    differential = getattr(receiver, "differential", True)
    modulation = getattr(receiver, "modulation", "dbpsk") if differential else "bpsk"
    return dataclasses.replace(link, modulation=modulation)
