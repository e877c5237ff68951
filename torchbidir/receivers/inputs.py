"""Checking a call's arguments, and bringing them to the shapes and types that a step expects."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchbidir import checks
from torchbidir.receivers.arithmetic import energy, floor
from torchbidir.receivers.state import TENSORS, State

HISTORIES = ("outputs", "symbols", "weights", "errors", "filter")


def inspectable(tensor: Tensor) -> bool:
    """Whether Python can branch on the values of `tensor`, with no wait for a device and no broken trace."""
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    return not traced and tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def checked_received(received: Any) -> Tensor:
    checks.tensor("received", received)
    if received.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(
            f"received must be complex64 or complex128, got {received.dtype}; use received.cfloat()"
        )
    if received.ndim != 3 or received.shape[2] == 0:
        hint = "; for one packet use received[None]" if received.ndim == 2 else ""
        raise ValueError(
            f"received must have shape [packets, symbols, chips], got {list(received.shape)}{hint}"
        )
    return received


def checked_pilots(pilots: Any, received: Tensor, quadrature: bool) -> Tensor:
    """Pilots as [B, up to T]: real, or complex with `quadrature`."""
    batch, length, _ = received.shape
    dtype = received.dtype if quadrature else received.real.dtype
    if pilots is None:
        return received.new_zeros(batch, 0, dtype=dtype)
    pilots = _per_packet("pilots", pilots, received, "pilots").detach().contiguous()
    if pilots.shape[1] > length:
        raise ValueError(
            f"pilots cover {pilots.shape[1]} symbols, but received has {length}; use pilots[..., :{length}]"
        )
    if inspectable(pilots):
        if quadrature and not ((pilots.to(dtype).abs() - 1).abs() < 1e-3).all():
            raise ValueError("pilots must be complex symbols of modulus 1, as in packets.symbols")
        if not quadrature and pilots.square().sub_(1).count_nonzero():
            raise ValueError(
                "pilots must be the transmitted symbols, each +1 or -1; map bits with 1 - 2 * bits, "
                'and for DQPSK build the receiver with modulation="dqpsk"'
            )
    return (pilots if quadrature else pilots.real).to(dtype)


def checked_signature(signature: Any, received: Tensor) -> Tensor | None:
    """The signature as [B, M], of the type of `received`."""
    if signature is None:
        return None
    signature = _per_packet("signature", signature, received, "chips").to(received.dtype)
    if signature.shape[1] != received.shape[2]:
        raise ValueError(
            f"signature must have the {received.shape[2]} chips of received, got {signature.shape[1]}; "
            "with multipath, pad the code with zeros"
        )
    if inspectable(signature):
        size = energy(signature.detach())
        if not ((size < torch.inf) & (size > floor(size))).all():
            raise ValueError("signature must be finite and not zero; if there is none, pass signature=None")
    return signature


def checked_record(record: Any) -> tuple[str, ...]:
    if not isinstance(record, Iterable):
        raise TypeError(f"record must be a tuple of names from {HISTORIES}, got {record!r}")
    names = (record,) if isinstance(record, str) else record
    return tuple([checks.choice("record", name, HISTORIES) for name in names])


def check_state(state: State, fresh: State) -> None:
    """Raise unless `state` is laid out like `fresh`."""
    given = {**{name: getattr(state, name) for name in TENSORS}, **state.extra}
    wanted = {**{name: getattr(fresh, name) for name in TENSORS}, **fresh.extra}
    for name, want in wanted.items():
        check_field(name, given.get(name), want)


def check_field(name: str, have: Tensor | None, want: Tensor) -> None:
    if have is None or (have.shape, have.dtype, have.device) != (want.shape, want.dtype, want.device):
        raise ValueError(
            f"state does not fit this call: its {name} is {_describe(have)}, not {_describe(want)}; "
            "pass the state that this receiver returned for the same packets"
        )


def _per_packet(name: str, value: Any, received: Tensor, axis: str) -> Tensor:
    checks.tensor(name, value)
    batch = received.shape[0]
    if value.device != received.device:
        raise ValueError(f"{name} must be on the device of received, {received.device}, got {value.device}")
    if value.dtype == torch.bool:
        raise TypeError(f"{name} must hold numbers, got booleans; map bits with 1 - 2 * bits")
    if value.ndim not in (1, 2) or (value.ndim == 2 and value.shape[0] not in (1, batch)):
        raise ValueError(f"{name} must have shape [{batch}, {axis}] or [{axis}], got {list(value.shape)}")
    return value.expand(batch, value.shape[-1])


def _describe(tensor: Tensor | None) -> str:
    return "missing" if tensor is None else f"{tensor.dtype} {list(tensor.shape)} on {tensor.device}"
