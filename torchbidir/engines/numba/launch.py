"""Running a kernel on PyTorch's number of threads."""

from functools import cache

import numpy as np
from numba import config
from numba.core.codegen import get_host_cpu_features
from torch import Tensor

from torchbidir.engines.numba.compile import kernel
from torchbidir.engines.numba.layout import tabulate
from torchbidir.engines.plan import Plan
from torchbidir.native.pages import prefer_large_pages
from torchbidir.native.threads import share_out

_ALIGNMENT = 128


def forward(plan: Plan, *tensors: Tensor) -> None:
    """Fill the trace, the final state and the checkpoints: see `engines.operator`."""
    _launch(plan, tensors, backward=False, input_grad=False)


def backward(plan: Plan, *tensors: Tensor) -> None:
    """Fill the four gradients: see `engines.operator`."""
    _launch(plan, tensors, backward=True, input_grad=tensors[7].numel() > 0)


def _launch(plan: Plan, tensors: tuple[Tensor, ...], backward: bool, input_grad: bool) -> None:
    received, values = tensors[0], tensors[4]
    batch, length, itemsize = *received.shape[:2], received.element_size()
    # Idle lanes cost memory, which matters for a long code; two packets run as fast one after the other.
    width = 1 if batch <= 2 else vector_bytes() // itemsize
    run = kernel(plan.rule, backward, 8 * itemsize, width)
    table, size = tabulate(plan, length, values.shape[1] > 1, backward, input_grad)
    rows = tuple((x.data_ptr(), x.shape[0], x.numel() // x.shape[0]) for x in tensors)
    for result in tensors[7 if backward else 5 :]:
        prefer_large_pages(result)

    def work(first_group: int, stop_group: int) -> None:
        workspace = np.empty(size * width * itemsize + _ALIGNMENT, np.uint8)
        address = -(-workspace.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        run(first_group * width, stop_group * width, address, table.ctypes.data, rows)

    share_out(work, -(-batch // width))


@cache
def vector_bytes() -> int:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 64 if "+avx512f" in features else 32
