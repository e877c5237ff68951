"""Triton's interpreter in a process of its own, watched for the faults that only a GPU would show."""

import contextlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import torch


@contextlib.contextmanager
def triton_process():
    """Yield `run(function, *arguments)`, which calls it where Triton runs: here if there is a GPU."""
    if torch.cuda.is_available():
        yield lambda function, *arguments: function(*arguments)
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def _start():
    # Triton reads this as it is imported.
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)
    import triton.language as tl
    from triton.runtime import interpreter

    # It patches the language anew at every call of a function, which takes most of its time. Once is enough.
    interpreter._patch_lang(tl.sum.fn)
    interpreter.InterpretedFunction.__call__ = lambda self, *args, **kwargs: self.rewrite()(*args, **kwargs)
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
    Watch().attach(interpreter)


class Watch:
    """Raises on an access outside the arguments, and on any that could race on a GPU.

    The interpreter runs one program at a time, as one thread. On a GPU, any thread may handle any element,
    so a write must be a barrier away from every other access to its address, and no programs may share it.
    Only additions may meet each other within a program.
    """

    def attach(self, interpreter):
        builder = interpreter.interpreter_builder
        _before(interpreter.GridExecutor, "__call__", self.launch)
        _before(builder, "set_grid_idx", self.begin)
        _before(builder, "create_barrier", self.barrier)
        _before(builder, "create_masked_load", lambda at, mask, *_: self.access("load", at, mask))
        _before(builder, "create_masked_store", lambda at, _, mask, *__: self.access("store", at, mask))
        _before(builder, "create_atomic_rmw", lambda _, at, __, mask, *___: self.access("add", at, mask))

    def launch(self, _, *arguments, **__):
        tensors = [x for x in arguments if torch.is_tensor(x)]
        self.spans = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in tensors]
        self.written, self.written_by_others = set(), set()

    def begin(self, *_):
        self.written_by_others |= self.written
        self.barrier()

    def barrier(self):
        self.recent = {"load": set(), "store": set(), "add": set()}

    def access(self, kind, pointers, mask):
        addresses = set(pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)].tolist())
        if not addresses:
            return
        if not addresses.isdisjoint(self.written_by_others):
            raise RuntimeError(f"a {kind} where another program wrote")
        for earlier, touched in self.recent.items():
            if (earlier != kind or kind == "store") and not addresses.isdisjoint(touched):
                raise RuntimeError(f"no barrier between a {earlier} and a {kind}")
        inside = [at for at in addresses for low, high in self.spans if low <= at < high]
        if set(inside) != addresses:
            raise RuntimeError(f"a {kind} out of bounds")
        self.recent[kind] |= addresses
        if kind != "load":
            self.written |= addresses


def _before(owner, name, hook):
    original = getattr(owner, name)

    def hooked(*arguments, **keywords):
        hook(*arguments, **keywords)
        return original(*arguments, **keywords)

    mock.patch.object(owner, name, hooked).start()
