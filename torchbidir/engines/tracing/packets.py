"""Finding an operator that mixes packets. A kernel is traced for one, and would get it wrong."""

from math import prod

from torchbidir.engines.program import Operation, Unsupported, View
from torchbidir.engines.tracing.trace import Recording

# These keep their result's size, and yet mix the elements along the argument of this number.
_ALONG = {"cumsum": 1, "flip": 1, "roll": 2, "sort": 1, "_softmax": 1, "_log_softmax": 1}


def refuse_mixing(small: Recording, large: Recording) -> None:
    """Compare the same step on two batch sizes: each result must grow just as the batch does."""
    growth = _batch(large) / _batch(small)
    numbers = [one.needed([one.recorder.view(x) for x in one.results.values()])[0] for one in (small, large)]
    for first, second in zip(*numbers, strict=False):
        few, many = small.recorder.operations[first], large.recorder.operations[second]
        if few.name != many.name or len(few.reads()) != len(many.reads()):
            reason = "it does different things for different numbers of packets"
        elif few.name != "literal" and _mixes(few, many, growth):
            reason = "it mixes packets, which a kernel runs apart"
        else:
            continue
        raise Unsupported(f"{many.name}: {reason}{large.recorder.lines[second]}")


def _batch(recording: Recording) -> int:
    return max(tensor.shape[0] for tensor in recording.arguments.values())


def _mixes(few: Operation, many: Operation, growth: float) -> bool:
    if all(a.shape == b.shape for a, b in zip(few.reads(), many.reads(), strict=True)):
        return False
    before, after = few.results[0], many.results[0]
    if before is not None and after is not None and prod(after.shape) != growth * prod(before.shape):
        return True
    if few.name not in _ALONG:
        return False
    x, y = few.arguments[0], many.arguments[0]
    dims = few.options.get("dim", (*few.arguments, -1 if few.name == "sort" else (), ())[_ALONG[few.name]])
    dims = (dims,) if isinstance(dims, int) else dims or range(len(x.shape))
    return isinstance(x, View) and any(x.shape[dim] != y.shape[dim] for dim in dims)
