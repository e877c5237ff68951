"""Between a receiver's named tensors and the flat real ones of the fused operator."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbidir.engines.operator import recursion
from torchbidir.engines.plan import HISTORIES, Plan

# A matched filter has no hyperparameters, and runs as NLMS with these.
_AT_REST = {"step_size": 0.0, "power_forgetting": 1.0}


def run(
    engine: str,
    plan: Plan,
    state: Any,
    received: Tensor,
    pilots: Tensor,
    values: dict[str, Tensor],
    record: tuple[str, ...],
) -> tuple[dict[str, Tensor], Any]:
    """Return the soft output and the histories in `record`, each [B, T, ...], and the final state."""
    remembered = state.recent.shape[1]
    asked = (*record, "outputs", "symbols") if remembered else record
    plan = plan._replace(recorded=sum([1 << bit for bit, name in enumerate(HISTORIES) if name in asked]))
    packed = _pack_state(plan, state)
    inputs = (_real(received), _real(state.window), pilots, packed, _tabulate(plan, values, packed))
    differentiate = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    table, final, _ = recursion(*inputs, list(plan), engine, differentiate)

    trace = _unpack_trace(plan, table)
    changes = _unpack_state(plan, final, state)
    if plan.reach:
        newest = received[:, -plan.reach :]
        changes["window"] = torch.cat([state.window[:, newest.shape[1] :], newest], 1)
    if remembered:
        demodulated = (trace["symbols"] * trace["outputs"])[:, -remembered:]
        changes["recent"] = torch.cat([state.recent, demodulated], 1)[:, -remembered:]
    state = replace(state, position=state.position + received.shape[1], **changes)
    return {name: trace[name] for name in ("soft", *record)}, state


def _real(tensor: Tensor) -> Tensor:
    """[..., n] complex as [..., 2n] real, without a copy."""
    return torch.view_as_real(tensor.resolve_conj()).flatten(-2) if tensor.is_complex() else tensor


def _complex(tensor: Tensor) -> Tensor:
    """[..., 2n] real as [..., n] complex. It copies, because the columns may start at an odd offset."""
    return torch.view_as_complex(tensor.unflatten(-1, (-1, 2)).clone(memory_format=torch.contiguous_format))


def _split(table: Tensor, sizes: dict[str, int]) -> dict[str, Tensor]:
    used = {name: size for name, size in sizes.items() if size}
    parts = table.split(list(used.values()), -1) if len(used) > 1 else (table,)
    return dict(zip(used, parts, strict=True))


def _pack_state(plan: Plan, state: Any) -> Tensor:
    columns = []
    for name, size in plan.state_sizes().items():
        if size:
            field = getattr(state, name)
            if name == "correlation":
                rows, cols = torch.tril_indices(plan.chips, plan.chips, device=field.device)
                field = field.flatten(1).index_select(1, rows * plan.chips + cols)
            if field.is_complex() and field.requires_grad:
                # The gradient of one packet's columns may start at an odd offset, which has no complex view.
                field = torch.stack([field.real, field.imag], -1)
            columns.append(_real(field).reshape(-1, size))
    return torch.cat(columns, 1)


def _unpack_state(plan: Plan, packed: Tensor, like: Any) -> dict[str, Tensor]:
    fields = {}
    for name, columns in _split(packed, plan.state_sizes()).items():
        old = getattr(like, name)
        field = _hermitian(columns, plan.chips) if name == "correlation" else columns
        fields[name] = (_complex(field) if old.is_complex() else field).reshape(old.shape)
    return fields


def _hermitian(triangle: Tensor, size: int) -> Tensor:
    """A packed lower triangle [B, M(M + 1)] as the whole matrix [B, 2M²]."""
    index = torch.arange(size, device=triangle.device)
    row, col = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    start = row * (row + 1) + 2 * col
    side = (index[:, None] - index).sign()
    signs = torch.stack([torch.ones_like(side), side], -1).flatten().to(triangle.dtype)
    return triangle.index_select(1, torch.stack([start, start + 1], -1).flatten()) * signs


def _tabulate(plan: Plan, values: dict[str, Tensor], like: Tensor) -> Tensor:
    """The hyperparameters side by side, no larger than the most varied."""
    columns = [
        torch.atleast_3d(values[name]) if name in values else like.new_full((1, 1, 1), _AT_REST[name])
        for name, size in plan.value_sizes().items()
        if size
    ]
    batch, length = (max([column.shape[axis] for column in columns]) for axis in (0, 1))
    return torch.cat([column.expand(batch, length, -1) for column in columns], 2)


def _unpack_trace(plan: Plan, table: Tensor) -> dict[str, Tensor]:
    trace = {}
    for name, columns in _split(table, plan.trace_sizes()).items():
        field = _complex(columns) if name in ("outputs", "errors", "filter") else columns.contiguous()
        trace[name] = field.squeeze(2) if name in ("soft", "outputs", "symbols") else field
    return trace
