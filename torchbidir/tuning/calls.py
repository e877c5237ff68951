"""Calling the module that is tuned, and a loss of the user's, and checking what they return."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchbidir.evaluation.pilots import Pilots
from torchbidir.evaluation.reception import signature_for
from torchbidir.links import Packets
from torchbidir.tuning.data import Batch, Data
from torchbidir.tuning.parameters import detector_of


def grouped(receiver: nn.Module, batches: list[Batch], data: Data) -> list[Batch]:
    """Give each batch the signature that `receiver` takes, and join those that one call can serve.

    Channels cannot be joined, so batches stay apart where the receiver or the loss may read them.
    """
    apart = _takes_channel(receiver) or data.settings.own_loss is not None
    groups: dict[Any, list[Batch]] = {}
    for number, batch in enumerate(batches):
        signature: Any = signature_for(detector_of(receiver), batch.packets) if batch.signature else None
        shapes = batch.packets.received.shape, None if signature is None else signature.shape
        shared = signature is not None and signature.shape[:1] != shapes[0][:1]
        key = number if apart or shared else (shapes, batch.pilots)
        groups.setdefault(key, []).append(batch._replace(packets=batch.packets._replace(signature=signature)))
    return [group[0] if len(group) == 1 else _joined(group) for group in groups.values()]


def call(receiver: nn.Module, batch: Batch, pilots: int, data: Data) -> Any:
    """Run `receiver` on a batch from `grouped`, and tell it the first `pilots` symbols of each period."""
    packets, period = batch.packets, data.settings.pilot_period
    told: dict[str, Any] = {"signature": packets.signature}
    if _takes_channel(receiver):
        told["channel"] = packets.channel
    if data.settings.record:
        told["record"] = data.settings.record
    known = packets.symbols if pilots == period else Pilots(pilots, period).known(packets.symbols)
    return receiver(packets.received, known if pilots else None, **told)


def soft_of(out: Any, batch: Batch) -> Tensor:
    """The soft outputs in what the module returned. Of a filter's complex outputs, the real part."""
    soft, shape = getattr(out, "soft", out), batch.packets.data.shape
    soft = soft.real if isinstance(soft, Tensor) else soft
    if not isinstance(soft, Tensor) or soft.shape != shape or not soft.is_floating_point():
        found = f"{soft.dtype} {list(soft.shape)}" if isinstance(soft, Tensor) else type(soft).__name__
        raise TypeError(
            f"the module must return soft outputs {list(shape)}, or a result that has them as .soft; "
            f"got {found}"
        )
    return soft


def own_losses(out: Any, batch: Batch, data: Data) -> Tensor:
    """The user's loss in each of the batch's conditions."""
    settings, rows, packets = data.settings, len(batch.rows), len(batch.packets.received)
    assert settings.own_loss is not None
    loss = settings.own_loss(out, batch.packets)
    if not isinstance(loss, Tensor) or not loss.is_floating_point() or loss.shape not in ((), (packets,)):
        found = f"{loss.dtype} {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(f"loss must return a real tensor: one number, or one for each packet; got {found}")
    if loss.ndim:
        return loss.view(rows, -1).mean(1)
    if rows > 1 and (settings.objective != "mean" or settings.weights):
        raise ValueError(
            "for objective or weights to tell the conditions apart, loss must return a number for each "
            "packet, as tb.soft_ber(..., per_packet=True) does"
        )
    return loss.expand(rows)


def _takes_channel(receiver: nn.Module) -> bool:
    return "channel" in inspect.signature(receiver.forward).parameters


def _joined(batches: list[Batch]) -> Batch:
    def whole(name: str) -> Any:
        parts = [getattr(batch.packets, name) for batch in batches]
        return None if parts[0] is None else torch.cat(parts)

    packets = Packets(whole("received"), whole("symbols"), whole("data"), whole("signature"), None)
    return batches[0]._replace(packets=packets, rows=[row for batch in batches for row in batch.rows])
