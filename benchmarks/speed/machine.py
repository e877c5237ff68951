"""What this processor can do at best, to set the kernels against."""

import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import torch
from torchbidir.engines.numba.lanes import fma
from torchbidir.engines.numba.launch import vector_bytes
from torchbidir.engines.numba.records import attach

from speed.timing import draw, race

_WIDTH, _STEPS, _CHAINS = vector_bytes() // 4, 2_000_000, 10


@numba.njit(nogil=True)
def _multiply_adds(address: int) -> None:
    """Enough independent sums, all in registers, to keep every multiply-add unit busy."""
    x = attach(address, 0, 32, _WIDTH)[0].flat
    a, b, c, d, e, f, g, h, i, j, k = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10]
    for _ in range(_STEPS):
        a, b, c, d, e = fma(k, k, a), fma(k, k, b), fma(k, k, c), fma(k, k, d), fma(k, k, e)
        f, g, h, i, j = fma(k, k, f), fma(k, k, g), fma(k, k, h), fma(k, k, i), fma(k, k, j)
    x[0] = a + b + c + d + e + f + g + h + i + j


def peaks() -> tuple[float, float]:
    """Single-precision multiply-adds a second, and bytes read a second from memory, on all threads."""
    threads, stream = torch.get_num_threads(), torch.view_as_real(draw(32, batch=2048).received)
    buffers = torch.zeros(threads, 16 * _WIDTH)
    with ThreadPoolExecutor(threads) as pool:
        addresses = [buffer.data_ptr() for buffer in buffers]
        times = race({"compute": lambda: list(pool.map(_multiply_adds, addresses)), "read": stream.sum})
    return threads * _STEPS * _CHAINS * _WIDTH / times["compute"].low, stream.nbytes / times["read"].low


def multiply_adds_per_symbol(rule: str, chips: int) -> int:
    """Real multiply-adds in the forward kernel's loops over chips, at D = 3 and 5 iterations."""
    matrix, vector = {"NLMS": (0, 36), "CG": (27, 172), "RLS": (15, 70)}[rule]
    return matrix * chips**2 + vector * chips


def describe() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    return (
        f"{name}, {8 * vector_bytes()}-bit vectors, {torch.get_num_threads()} threads; "
        f"PyTorch {torch.__version__}, Numba {numba.__version__}, NumPy {np.__version__}"
    )
