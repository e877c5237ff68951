"""Each symbol's results. Which are recorded is known only at run time, so that it costs no compilation."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchbidir.engines.triton.arithmetic import Complex, load_complex, store_complex
from torchbidir.engines.triton.head import Head, TraceGrad
from torchbidir.engines.triton.packet import Axes


class Trace(NamedTuple):
    """A packet's table of results, and the column of each history: 0 if it is not recorded."""

    start: tl.tensor
    width: tl.tensor
    outputs: tl.tensor
    symbols: tl.tensor
    weights: tl.tensor
    errors: tl.tensor
    filter: tl.tensor


@triton.jit
def record(axes: Axes, trace: Trace, time: tl.tensor, head: Head, w: Complex) -> None:
    row = trace.start + time * trace.width
    tl.store(row, head.detection.soft)
    if trace.width > 1:
        store_complex(row + trace.outputs, head.detection.output, trace.outputs > 0)
        tl.store(row + trace.symbols, head.detection.symbol, trace.symbols > 0)
        tl.store(row + trace.weights + axes.pair, head.weights, _asked(trace.weights, axes.is_pair))
        store_complex(
            row + trace.errors + 2 * axes.pair, head.pairs.errors, _asked(trace.errors, axes.is_pair)
        )
        store_complex(row + trace.filter + 2 * axes.chip, w, _asked(trace.filter, axes.is_chip))


@triton.jit
def recorded_head_grad(axes: Axes, trace_grad: Trace, time: tl.tensor) -> TraceGrad:
    row = trace_grad.start + time * trace_grad.width
    return TraceGrad(
        tl.load(row),
        load_complex(row + trace_grad.outputs, trace_grad.outputs > 0),
        tl.load(row + trace_grad.weights + axes.pair, _asked(trace_grad.weights, axes.is_pair), 0.0),
        load_complex(row + trace_grad.errors + 2 * axes.pair, _asked(trace_grad.errors, axes.is_pair)),
    )


@triton.jit
def recorded_filter_grad(axes: Axes, trace_grad: Trace, time: tl.tensor) -> Complex:
    row = trace_grad.start + time * trace_grad.width
    return load_complex(row + trace_grad.filter + 2 * axes.chip, _asked(trace_grad.filter, axes.is_chip))


@triton.jit
def _asked(column: tl.tensor, mask: tl.tensor) -> tl.tensor:
    # The interpreter gives `mask & scalar` the wrong type.
    return tl.where(column > 0, mask, False)
