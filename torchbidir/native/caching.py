"""Compiling a kernel, saying so, and keeping it on disk where that is possible."""

import logging
import pickle
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event


class _Announcer(event.Listener):
    """Says once that the compiler has started, which it does not when the kernel is found on disk."""

    def __init__(self, what: str) -> None:
        self.what = what

    def on_start(self, _: Any) -> None:
        if self.what:
            logging.getLogger("torchbidir").warning("Compiling %s, which takes some seconds...", self.what)
        self.what = ""

    def on_end(self, _: Any) -> None:
        pass


def compiled(function: Callable[..., Any], signature: Any, what: str, **options: Any) -> Any:
    """`function` as machine code that releases the interpreter's lock. `what` names it for the user."""
    with event.install_listener("numba:compile", _Announcer(what)):
        try:
            return njit(signature, cache=True, nogil=True, **options)(function)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # No folder can hold the cache, or the disk is full, or what is there is damaged.
            return njit(signature, nogil=True, **options)(function)
