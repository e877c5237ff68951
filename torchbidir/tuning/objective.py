"""What a step of tuning minimises, and its gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbidir.evaluation.losses import cross_entropy, soft_ber
from torchbidir.receivers.mmse import KnownChannelMMSE
from torchbidir.tuning.data import Batch, Data
from torchbidir.tuning.scores import count
from torchbidir.tuning.settings import Settings


class Pass(NamedTuple):
    """A batch's objective, its gradient for each trainable parameter, and its share of diverged packets."""

    loss: Tensor
    gradients: list[Tensor]
    diverged: Tensor


def trainable(receiver: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in receiver.parameters() if parameter.requires_grad]


def combine(values: Tensor, data: Data, bits: int) -> Tensor:
    """Reduce the BER or loss of each condition, each measured on `bits` bits, to the objective."""
    weights = data.weights.to(values)
    if data.settings.objective == "worst":
        return (weights * values).max()
    if data.settings.objective == "mean":
        return weights @ values / weights.sum()
    # Half an error keeps a condition that had none from hiding all the others.
    return (weights @ (values + 0.5 / bits).log() / weights.sum()).exp()


def pilots_at(step: int, data: Data) -> int:
    """The true symbols fed back at a step: at first the whole packet, in the end only the pilots."""
    settings = data.settings
    remaining = 1 - step / settings.anneal_steps if step < settings.anneal_steps else 0
    return settings.pilots + round(remaining * (data.symbols - settings.pilots))


def differentiate(receiver: nn.Module, batch: Batch, data: Data, pilots: int, truncate: int | None) -> Pass:
    """Run a batch, and backpropagate each stretch of `truncate` symbols as soon as it ends."""
    parameters, start = trainable(receiver), data.settings.first_counted
    gradients = [torch.zeros_like(parameter) for parameter in parameters]
    total, outputs = batch.received.real.new_zeros(()), []
    for soft, bits in _counted_stretches(receiver, batch, data, pilots, truncate or data.symbols):
        losses = _losses(soft, bits, data.settings).view(len(data.conditions), -1).mean(1)
        share = soft.shape[1] / (data.symbols - start)
        loss = share * combine(losses, data, bits.numel() // len(losses))
        if loss.requires_grad:
            parts = torch.autograd.grad(loss, parameters, materialize_grads=True)
            gradients = [gradient + part for gradient, part in zip(gradients, parts, strict=True)]
        total = total + loss.detach()
        outputs.append(soft.detach())
    _, diverged = count(torch.cat(outputs, 1), batch.data[:, start:])
    return Pass(total, gradients, diverged.float().mean())


def _counted_stretches(
    receiver: nn.Module, batch: Batch, data: Data, pilots: int, length: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the soft outputs and true bits of each stretch, from the first symbol that counts."""
    state = None
    for first in range(0, data.symbols, length):
        stretch = slice(first, first + length)
        told: dict[str, Any] = {"signature": batch.signature, "state": state}
        if isinstance(receiver, KnownChannelMMSE) and batch.channel is not None:
            told["channel"] = batch.channel[:, stretch]
        out = receiver(batch.received[:, stretch], batch.symbols[:, :pilots][:, stretch], **told)
        state, skipped = out.state.detach(), max(0, data.settings.first_counted - first)
        if skipped < out.soft.shape[1]:
            yield out.soft[:, skipped:], batch.data[:, stretch][:, skipped:]


def _losses(soft: Tensor, bits: Tensor, settings: Settings) -> Tensor:
    if settings.loss == "cross_entropy":
        return cross_entropy(soft, bits, per_packet=True)
    return soft_ber(soft, bits, temperature=settings.temperature, per_packet=True)
