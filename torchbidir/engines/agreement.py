"""How far an engine is from the definition, on a tiny case."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbidir.engines.plan import HISTORIES

# For outputs and for gradients. In single precision, rounding alone moves those of a long CG by 6e-3.
TOLERANCES = {torch.complex64: (1e-3, 3e-2), torch.complex128: (1e-8, 1e-8)}
PACKETS, PILOTS = 2, 10


class Difference(NamedTuple):
    """The result that differs most, and by how much of its largest value."""

    name: str
    size: float
    tolerance: float

    @property
    def fault(self) -> str | None:
        return f"{self.name} is off by {self.size:.1e}" if self.size > self.tolerance else None


def compare(
    receiver: Any, chips: int, length: int, device: torch.device, dtype: torch.dtype, signature: bool = True
) -> list[Difference]:
    """The largest differences in outputs and state, and in gradients, between `receiver` and the definition.

    The definition is the reference engine on the CPU in double precision.
    """
    case = _case(chips, length, signature)
    found = _results(receiver, case, device, dtype)
    expected = _results(receiver.replace(engine="reference"), case, torch.device("cpu"), torch.complex128)
    return list(map(_largest, found, expected, TOLERANCES[dtype]))


def root_cause(error: BaseException) -> str:
    """An engine's error in one line. Triton wraps it, and quotes the source, at each call that it leaves."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"


def _case(chips: int, length: int, signature: bool) -> dict[str, Tensor]:
    """One user on a turning channel, in noise, drawn in single precision so that both can hold it.

    The user is weak, because truncated CG magnifies rounding where one eigenvalue stands far out.
    """
    generator = torch.Generator().manual_seed(0)
    code = torch.randn(PACKETS, chips, dtype=torch.complex64, generator=generator)
    noise = torch.randn(PACKETS, length, chips, dtype=torch.complex64, generator=generator)
    symbols = 2.0 * torch.randint(2, (PACKETS, length), generator=generator) - 1
    gains = symbols * torch.exp(0.05j * torch.arange(length)) * 2 / math.sqrt(chips)
    case = {"received": gains[..., None] * code[:, None] + noise, "pilots": symbols[:, :PILOTS]}
    return case | {"signature": code} if signature else case


def _results(
    receiver: Any, case: dict[str, Tensor], device: torch.device, dtype: torch.dtype
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    receiver = receiver.replace().to(device)
    leaves = {
        name: x.to(device, dtype, copy=True).requires_grad_() for name, x in case.items() if x.is_complex()
    }
    out = receiver(pilots=case["pilots"].to(device), record=HISTORIES, **leaves)
    state = {f"state.{name}": x for name, x in vars(out.state).items() if torch.is_tensor(x) and x.numel()}
    outputs = {name: x.cpu() for name, x in {"soft": out.soft, **out.history, **state}.items()}

    generator = torch.Generator().manual_seed(1)
    terms = [x * torch.randn(x.shape, dtype=torch.complex64, generator=generator) for x in outputs.values()]
    loss = torch.stack([x.real.sum() for x in terms]).sum()
    leaves |= dict(receiver.named_parameters())
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return outputs, {f"the gradient of {name}": x.cpu() for name, x in zip(leaves, gradients, strict=True)}


def _largest(found: dict[str, Tensor], expected: dict[str, Tensor], tolerance: float) -> Difference:
    differences = []
    for name, want in expected.items():
        size = ((found[name] - want).abs().max() / want.abs().max().clamp(min=1)).item()
        differences.append(Difference(name, math.inf if math.isnan(size) else size, tolerance))
    return max(differences, key=lambda difference: difference.size)
