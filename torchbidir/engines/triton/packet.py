"""One program's view of memory: its packet's input, and the gradients that it adds to."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import Complex, load_complex, pick, store_complex
from torchbidir.engines.triton.layout import Layout


class Axes(NamedTuple):
    """The indices along each axis of a tile, and which pair has which ends."""

    chip: tl.tensor  # [M]
    instant: tl.tensor  # [H], the rows that a step reads, newest first
    pair: tl.tensor  # [P]
    near: tl.tensor  # [P], d
    far: tl.tensor  # [P], l
    is_chip: tl.tensor  # [M], false in the padding
    is_pair: tl.tensor  # [P]
    is_near: tl.tensor  # [P, H]
    is_far: tl.tensor  # [P, H]


class Packet(NamedTuple):
    """Pointers to the start of a packet's input."""

    received: tl.tensor
    past: tl.tensor
    pilots: tl.tensor
    table: tl.tensor  # of hyperparameters
    pilot_count: tl.tensor
    table_step: tl.tensor  # 0 where one row serves every symbol


class Moment(NamedTuple):
    """What a step reads at one symbol."""

    time: tl.tensor
    rows: Complex  # [H, M], r_d
    pilot: tl.tensor
    trained: tl.tensor  # whether there is a pilot
    settings: tl.tensor  # points to this symbol's hyperparameters


@triton.jit
def make_axes(plan: Layout, zero: tl.tensor = 0) -> Axes:
    """A `zero` that the compiler cannot see through keeps it from holding every mask and offset for later."""
    chip = tl.arange(0, plan.chip_block) + zero
    instant = tl.arange(0, plan.instant_block) + zero
    pair = tl.arange(0, plan.pair_block) + zero
    near, far = pair * 0, pair + 1
    for d in tl.static_range(1, plan.instants - 1):
        first = d * plan.instants - d * (d + 1) // 2
        near = tl.where(pair >= first, d, near)
        far = tl.where(pair >= first, pair - first + d + 1, far)
    is_pair = pair < plan.pairs
    is_near = is_pair[:, None] & (near[:, None] == instant[None, :])
    is_far = is_pair[:, None] & (far[:, None] == instant[None, :])
    return Axes(
        chip, instant, pair, near, tl.where(is_pair, far, 0), chip < plan.chips, is_pair, is_near, is_far
    )


@triton.jit
def read(plan: Layout, axes: Axes, packet: Packet, time: tl.tensor) -> Moment:
    time = tl.cast(time, tl.int64)
    pointers, mask = _locate_rows(plan, axes, packet.received, packet.past, time)
    trained = time < packet.pilot_count
    pilot = tl.load(packet.pilots + time, trained, 0.0)
    return Moment(time, load_complex(pointers, mask), pilot, trained, packet.table + time * packet.table_step)


@triton.jit
def read_adjoint(
    plan: Layout,
    axes: Axes,
    received_grad: tl.tensor,
    past_grad: tl.tensor,
    time: tl.tensor,
    rows_grad: Complex,
) -> None:
    pointers, mask = _locate_rows(plan, axes, received_grad, past_grad, time)
    accumulate(pointers, rows_grad.re, mask)
    accumulate(pointers + 1, rows_grad.im, mask)
    # Other threads add to these rows at the next step, and a fixed order gives the same bits in every run.
    tl.debug_barrier()


@triton.jit
def _locate_rows(
    plan: Layout, axes: Axes, received: tl.tensor, past: tl.tensor, time: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    when = time - axes.instant
    starts = tl.where(when >= 0, received, past + plan.reach * 2 * plan.chips) + when * (2 * plan.chips)
    mask = (axes.instant <= plan.reach)[:, None] & axes.is_chip[None, :]
    return starts[:, None] + 2 * axes.chip[None, :], mask


@triton.jit
def pick_row(axes: Axes, now: Moment, d: tl.tensor) -> Complex:
    return pick((axes.instant == d)[:, None], now.rows, 0)


@triton.jit
def load_vector(axes: Axes, pointer: tl.tensor) -> Complex:
    return load_complex(pointer + 2 * axes.chip, axes.is_chip)


@triton.jit
def store_vector(axes: Axes, pointer: tl.tensor, vector: Complex) -> None:
    store_complex(pointer + 2 * axes.chip, vector, axes.is_chip)


@triton.jit
def accumulate(pointer: tl.tensor, amount: tl.tensor, mask: tl.tensor = None) -> None:
    """Add to memory that no other program touches. Unlike a load and a store, it does not wait."""
    tl.atomic_add(pointer, amount, mask, sem="relaxed", scope="cta")


@triton.jit
def clear(pointer: tl.tensor, count: tl.tensor) -> None:
    for start in range(0, count, 256):
        place = start + tl.arange(0, 256)
        tl.store(pointer + place, 0.0, place < count)
