"""The kernels, each compiled when it is first needed: one for a rule, direction, precision and width."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import types

from torchbidir.engines.numba import cg, nlms, rls, sweep
from torchbidir.engines.numba.jit import OPTIONS
from torchbidir.engines.numba.records import attach
from torchbidir.engines.plan import CG, NLMS, RLS
from torchbidir.native.caching import compiled

_RULES = {NLMS: nlms, CG: cg, RLS: rls}
_LOCK = threading.Lock()


def kernel(rule: int, backward: bool, bits: int, width: int) -> Callable[..., None]:
    """`run(first, stop, workspace, table, tensors)` for the packets from `first` to `stop`."""
    with _LOCK:
        return _kernel(rule, backward, bits, width)


@cache
def _kernel(number: int, backward: bool, bits: int, width: int) -> Callable[..., None]:
    rule, sources = _RULES[number], _digest()

    def run(first: int, stop: int, workspace: int, table: int, tensors: Any) -> int:
        work, plan = attach(workspace, table, bits, width)
        for packet in range(first, stop, width):
            if backward:
                sweep.backward(rule, plan, work, packet, tensors)
            else:
                sweep.forward(rule, plan, work, packet, tensors)
        # Numba's cache sees edits to this file only, but its key holds the closure, and so this digest.
        return sources

    name, direction = rule.__name__.rpartition(".")[2], "backward" if backward else "forward"
    # Each variant gets files of its own: processes that add to one index at once can mix up its entries.
    run.__qualname__ = f"{name}_{direction}_{width}x{bits}"
    tensors = types.UniTuple(types.UniTuple(types.int64, 3), 11 if backward else 8)
    signature = (*[types.int64] * 4, tensors)
    what = f"the {name.upper()} {direction} kernel for the CPU"
    return compiled(run, signature, what, **OPTIONS).get_overload(signature)


@cache
def _digest() -> int:
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "constants.py", here.parent / "plan.py"]
    return int.from_bytes(hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()[:7])
