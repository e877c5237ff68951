"""Run any receiver on the packets of any link."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbidir import checks
from torchbidir.evaluation.pilots import Pilots
from torchbidir.links import Link, Packets
from torchbidir.links.multicarrier import MulticarrierChannel


def draw(
    link: Link, batch: int, symbols: int, *, seed: int, device: torch.device, dtype: torch.dtype
) -> Packets:
    """Return `link.sample(...)`, or say how it breaks the contract of `Link`."""
    packets, name = link.sample(batch, symbols, seed=seed, device=device, dtype=dtype), type(link).__name__
    if not isinstance(packets, Packets):
        raise TypeError(f"{name}.sample must return tb.Packets, got {type(packets).__name__}")
    received = checks.tensor(f"received, from {name}.sample,", packets.received)
    if received.ndim != 3 or received.shape[:2] != (batch, symbols) or received.dtype != dtype:
        raise ValueError(
            f"{name}.sample must return received as [batch, symbols, M] = [{batch}, {symbols}, M] of the "
            f"dtype asked for, {dtype}; got {list(received.shape)} of {received.dtype}"
        )
    bits = (2,) if link.modulation == "dqpsk" else ()
    for field, shape in ("symbols", (batch, symbols)), ("data", (batch, symbols, *bits)):
        values = checks.tensor(f"{field}, from {name}.sample,", getattr(packets, field))
        if values.shape != shape:
            raise ValueError(
                f"{name}.sample must return {field} as {list(shape)} for {link.modulation}, got "
                f"{list(values.shape)}"
            )
    if {x.device.type for x in packets[:4] if isinstance(x, Tensor)} != {torch.device(device).type}:
        raise ValueError(f"{name}.sample must return every tensor on the device asked for, {device}")
    return packets


def receive(
    receiver: nn.Module,
    packets: Packets,
    pilots: int,
    *,
    pilot_period: int | None = None,
    signature: bool = True,
    record: Sequence[str] = (),
) -> Any:
    """Return the receiver's output on `packets`, told the first `pilots` symbols of each `pilot_period`.

    It is told the signature unless `signature` is False, and the channel if its `forward` takes one.
    """
    checks.integer("pilots", pilots, 0, packets.symbols.shape[1])
    told: dict[str, Any] = {"signature": signature_for(receiver, packets) if signature else None}
    if "channel" in inspect.signature(receiver.forward).parameters:
        told["channel"] = packets.channel
    if record:
        told["record"] = record
    return receiver(packets.received, Pilots(pilots, pilot_period).known(packets.symbols), **told)


def signature_for(receiver: nn.Module, packets: Packets) -> Tensor:
    """Return the packets' signature, or a rake's [B,F,M] where it cannot make them by shifting chips."""
    fingers, branches = getattr(receiver, "fingers", 1), getattr(receiver, "branches", 1)
    if fingers == 1 or not isinstance(packets.channel, MulticarrierChannel):
        return packets.signature
    if branches != packets.channel.antennas:
        raise ValueError(f"branches must be the link's antennas, {packets.channel.antennas}, got {branches}")
    return packets.channel.finger_signatures(packets.signature, fingers)


def link_for(receiver: nn.Module, link: Link) -> Link:
    """Return `link` with the modulation that `receiver` detects. A seed's channel and noise stay the same."""
    differential = getattr(receiver, "differential", True)
    modulation = getattr(receiver, "modulation", "dbpsk") if differential else "bpsk"
    if modulation == link.modulation:
        return link
    if "modulation" not in link.setting_names():
        raise ValueError(
            f"{type(link).__name__} sends {link.modulation}, but {type(receiver).__name__} detects "
            f"{modulation}; use another receiver, or give the link a setting called modulation"
        )
    return link.replace(modulation=modulation)
