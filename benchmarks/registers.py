"""Compile the Triton kernels with no GPU, and tabulate their launches, registers and spills.

    python -m benchmarks.registers [--chips 16 32] [--receivers NLMS CG] [--architectures 80 90] [--double]

It exits with 1 if a single-precision kernel for up to 32 chips spills.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torchbidir.engines.plan import (
    ANCHORED,
    CG,
    FREE,
    MIXING,
    NLMS,
    SWITCHING,
    TRACKED,
    UNIT_NORM,
    Plan,
)
from triton.backends.compiler import GPUTarget

import torchbidir as tb
from torchbidir.engines import operator

_NLMS, _CG = Plan(NLMS, 16, 3, ANCHORED), Plan(CG, 16, 3, UNIT_NORM, iterations=5)
_MOST = {"instants": 8, "symmetric": 1, "weighting": SWITCHING, "window": 8, "order": 16}

PLANS = {
    "NLMS": _NLMS,
    "NLMS, conventional": _NLMS._replace(instants=1, constraint=FREE),
    "NLMS, mixing, power": _NLMS._replace(weighting=MIXING, constraint=UNIT_NORM),
    "NLMS, switching, no signature": _NLMS._replace(weighting=SWITCHING, window=8, constraint=TRACKED),
    "NLMS, largest": _NLMS._replace(constraint=TRACKED, **_MOST),
    "CG": _CG,
    "CG, conventional": _CG._replace(instants=1, constraint=FREE),
    "CG, switching": _CG._replace(weighting=SWITCHING, window=8),
    "CG, mixing, symmetric, 6 taps": _CG._replace(weighting=MIXING, symmetric=1, order=6),
    "CG, largest": _CG._replace(unfolded=1, **_MOST),
}


class Usage(NamedTuple):
    """What one kernel takes: registers and bytes of stack per thread, and shared bytes per program."""

    registers: int
    spilled: int
    shared: int
    warps: int
    ir: str


class AbsentGPU(NamedTuple):
    """All that Triton asks of a driver in order to compile."""

    architecture: int

    def get_current_device(self) -> int:
        # Triton keeps a compiler for each device.
        return self.architecture

    def get_current_stream(self, device: int) -> None:
        return None

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, 32)


def compile_kernels(plan: Plan, architecture: int, dtype: torch.dtype = torch.float32) -> list[Usage]:
    """Take the operator forward and backward, and compile each kernel where it would be launched."""
    compiled, run = [], triton.JITFunction.run

    def compile_only(kernel: Any, *arguments: Any, **options: Any) -> None:
        compiled.append(run(kernel, *arguments, **options | {"warmup": True}))

    shapes = [
        (2, 40, 2 * plan.chips),
        (2, plan.reach, 2 * plan.chips),
        (2, 10),
        (2, sum(plan.state_sizes().values())),
        (1, 1, sum(plan.value_sizes().values())),
    ]
    inputs = [torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    with (
        mock.patch.object(triton.runtime.driver, "_active", AbsentGPU(architecture)),
        mock.patch.object(triton.JITFunction, "run", compile_only),
    ):
        operator.recursion(*inputs, list(plan), "triton", True)[0].sum().backward()
    return [_usage(kernel) for kernel in compiled]


def _usage(kernel: Any) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(kernel.asm["cubin"])
        report = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True
        )
    used = {name: int(amount) for name, amount in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    metadata = kernel.metadata
    return Usage(
        used["REG"], used["STACK"] + used["LOCAL"], metadata.shared, metadata.num_warps, kernel.asm["ttir"]
    )


class Operations(TorchDispatchMode):
    """Counts PyTorch's operations other than views. On a GPU nearly each is a launch."""

    count = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operation.is_view
        return operation(*args, **kwargs or {})


def count_operations(receiver: tb.Receiver, engine: str, symbols: int) -> tuple[int, int]:
    """The operations of a public call on the `meta` device, and of its backward pass."""
    packets, receiver = tb.Uplink().sample(2, symbols, device="meta"), receiver.to("meta")
    with mock.patch.object(tb.Receiver, "_choose", return_value=engine), Operations() as forward:
        soft = receiver(packets.received, signature=packets.signature).soft
    with Operations() as backward:
        soft.backward(soft.detach())
    return forward.count, backward.count


def print_operations(symbols: int = 100) -> None:
    print(f"Operations in a call of {symbols} symbols, forward / backward.\n")
    print("| receiver | Triton | reference |\n|---|---|---|")
    for name, receiver in (("NLMS", tb.BidirectionalNLMS()), ("CG", tb.BidirectionalCG())):
        counts = [count_operations(receiver, engine, symbols) for engine in ("triton", "reference")]
        print(f"| {name} | {' | '.join(f'{forward} / {backward}' for forward, backward in counts)} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chips", type=int, nargs="+", default=[32])
    parser.add_argument("--receivers", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--architectures", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--double", action="store_true", help="complex128 rather than complex64")
    options = parser.parse_args()
    dtype = torch.float64 if options.double else torch.float32

    print_operations()
    print(f"\nTriton {triton.__version__}, {dtype}. Registers a thread, forward / backward.\n")
    targets = " | ".join(f"sm_{architecture}" for architecture in options.architectures)
    print(f"| receiver | M | warps | {targets} | spilled bytes | shared bytes |")
    print("|---" * (5 + len(options.architectures)) + "|")
    failed = False
    for chips in options.chips:
        for name in options.receivers:
            pairs = [
                compile_kernels(PLANS[name]._replace(chips=chips), sm, dtype) for sm in options.architectures
            ]
            registers = " | ".join(
                f"{forward.registers} / {backward.registers}" for forward, backward in pairs
            )
            usages = [usage for pair in pairs for usage in pair]
            spilled, shared = max(usage.spilled for usage in usages), max(usage.shared for usage in usages)
            print(
                f"| {name} | {chips} | {usages[0].warps} | {registers} | {spilled} | {shared} |", flush=True
            )
            failed |= spilled > 0 and chips <= 32 and not options.double
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
