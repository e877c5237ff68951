"""Made-up packets and hyperparameters, on which a step is traced and its kernel checked."""

from typing import Any

import torch
from torch import Tensor

from torchbidir.engines.kernels import Argument
from torchbidir.engines.tracing.trace import Example
from torchbidir.receivers.hyperparameters import Hyperparameter
from torchbidir.receivers.state import State

_PILOTS, _POSITION = 3, 5


def made_up(
    receiver: Any, arguments: list[Argument], batch: int, length: int, seed: int, tracked: bool
) -> tuple[Example, State]:
    """Random values for `arguments`, and the state that `receiver` would start from.

    The values are mild, since the user's own might make a rule diverge. One packet has a row of silence.
    """
    generator = torch.Generator().manual_seed(seed)
    known: dict[str, Hyperparameter] = receiver.hyperparameters()

    def draw(name: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if dtype.is_complex:
            return torch.randn(shape, dtype=dtype, generator=generator)
        share = 0.6 + 0.3 * torch.rand(shape, dtype=torch.float64, generator=generator)
        if name in known:
            low, high = known[name].range.low, known[name].range.high
            share = share if low <= 0.6 and high >= 0.9 else low + share * (min(high, low + 1) - low)
        return share.to(dtype)

    groups: dict[str, dict[str, Tensor]] = {"state": {}, "input": {}, "constant": {}}
    for role, name, shape, dtype, _ in arguments:
        groups[role][name] = draw(name, (batch, *[length] * (role == "input"), *shape), dtype)
    example = Example(*groups.values())
    inputs, received = example.inputs, example.inputs["received"]
    precision = received.real.dtype
    received[1:2, 4:5] = 0
    inputs["position"] = torch.arange(_POSITION, _POSITION + length, dtype=precision)[None]
    if "pilots" in inputs:
        quarters = torch.randint(4, (batch, length), generator=generator)
        turns = 1j**quarters if inputs["pilots"].is_complex() else 1 - 2 * (quarters % 2)
        inputs["pilots"] = (turns * (torch.arange(length) < _PILOTS)).to(inputs["pilots"].dtype)

    starting = {
        name: draw(name, (batch, *x.range.shape), precision) for name, x in known.items() if x.at_start
    }
    signature = None if tracked else example.state["filter"]
    return example, receiver.start(received[:, 0], signature, starting)
