"""Count the multiplications that a receiver's step performs."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchbidir.links import Uplink
from torchbidir.receivers import Receiver

_ELEMENTWISE = ("mul", "div", "pow")
_MATRIX = ("mm", "bmm")


class Counter(TorchDispatchMode):
    """Counts real multiplications and divisions: 4 for complex by complex, 2 for complex by real."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.rstrip("_")
        if name in _ELEMENTWISE + _MATRIX:
            parts = 2 ** sum(
                x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex) for x in args[:2]
            )
            self.total += parts * result.numel() * (args[0].shape[-1] if name in _MATRIX else 1)
        return result


def multiplications(receiver: Receiver, chips: int) -> int:
    """Return the real multiplications in one symbol of the reference engine, its guards included."""
    packets = Uplink(chips=chips).sample(1, symbols=2, seed=0, device="cpu")
    receiver, totals = receiver.replace(engine="reference"), []
    for symbols in (1, 2):
        with torch.no_grad(), Counter() as counter:
            receiver(packets.received[:, :symbols], signature=packets.signature)
        totals.append(counter.total)
    return totals[1] - totals[0]
