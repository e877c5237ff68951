"""Compile the GPU's kernels with no GPU, and count their instructions, barriers, registers and spills.

    python -m benchmarks.registers [--chips 16 32] [--receivers nlms cg] [--architectures 80 90] [--double]

A receiver is named as on the command line. It exits with 1 if a single-precision kernel misses a target.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchbidir as tb
from torchbidir.engines import building, targets
from torchbidir.engines.program import Program
from torchbidir.engines.triton import compiler, launch
from torchbidir.io.receiver_names import named_receiver

# Warp instructions for a packet and a symbol in the hand-written kernels of commit 8f8622a, forward and
# backward, for sm_80 with Triton 3.7.1; and the share of them that a generated kernel may take.
HAND_WRITTEN = {
    ("nlms", 16): (322, 993, 1.25),
    ("nlms", 32): (379, 1_187, 1.25),
    ("cg", 16): (2_540, 10_333, 1.25),
    ("cg", 32): (10_768, 43_449, 0.5),
}
DEFAULTS = ("nlms", "cg", "rls")
MOST_SECONDS = 90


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


@contextmanager
def absent_gpu(architecture: int) -> Iterator[None]:
    """In here, `engine="triton"` takes CPU tensors and compiles for that architecture."""
    with (
        mock.patch.dict(vars(triton.runtime.driver)),
        mock.patch.object(targets, "triton_refusal", return_value=None),
    ):
        triton.runtime.driver.set_active(AbsentGPU(architecture))
        yield


def traced(receiver: tb.Receiver, chips: int, dtype: torch.dtype) -> Program:
    """The program of a training step, with gradients for the hyperparameters."""
    link = tb.Uplink(chips=chips, modulation=receiver.modulation)
    packets = link.sample(2, 4, seed=0, dtype=dtype)
    with (
        mock.patch.object(building, "_check"),
        mock.patch.object(launch.Gpu, "prepare"),
        mock.patch.object(launch, "_launch") as launches,
    ):
        receiver.replace(engine="triton")(
            packets.received, packets.symbols[:, :2], signature=packets.signature
        )
    return launches.call_args.args[0]


class Usage(NamedTuple):
    """Warp instructions for a packet and a symbol; a thread's counts; and a program's shared bytes."""

    instructions: int
    barriers: int
    spills: int
    registers: int
    shared: int


def usage(program: Program, entry: compiler.Entry, backward: bool) -> Usage:
    cubin = compiler.binary(program, compiler.machine(), entry, backward).asm["cubin"]
    counts, report = compiler.counted(cubin), compiler.dumped(cubin, "-res-usage")
    used = {name: int(amount) for name, amount in re.findall(r"(REG|SHARED):(\d+)", report)}
    instructions = round(counts.instructions * entry.warps / entry.packets)
    return Usage(instructions, counts.barriers, counts.spills, used["REG"], used["SHARED"])


def processor_seconds() -> float:
    """With those of the assembler, which is a process of its own."""
    return time.process_time() + sum(os.times()[2:4])


def row(name: str, chips: int, architecture: int, dtype: torch.dtype) -> tuple[list[Any], list[str]]:
    """A row of the table, and the targets that it misses."""
    with absent_gpu(architecture):
        program, start = traced(named_receiver(name), chips, dtype), processor_seconds()
        entries = compiler.entries(program, compiler.machine())
        usages = [usage(program, entry, bool(backward)) for backward, entry in enumerate(entries)]
    seconds = processor_seconds() - start

    misses = ["it is slow to compile"] * (seconds > MOST_SECONDS)
    misses += ["it spills forward"] * (name in DEFAULTS and chips == 32 and usages[0].spills > 0)
    shares = ""
    if (name, chips) in HAND_WRITTEN and (architecture, dtype) == (80, torch.complex64):
        *counts, limit = HAND_WRITTEN[name, chips]
        ratios = [one.instructions / count for one, count in zip(usages, counts, strict=True)]
        shares = " / ".join(f"{ratio:.2f}" for ratio in ratios)
        misses += ["it has too many instructions"] * (max(ratios) > limit)
    instructions, *others = [" / ".join(f"{n:,}" for n in pair) for pair in zip(*usages, strict=True)]
    cells = [
        name,
        chips,
        f"sm_{architecture}",
        entries[0].lanes,
        instructions,
        shares,
        *others,
        f"{seconds:.0f}",
    ]
    return cells, [f"{name} at M = {chips} for sm_{architecture}: {miss}" for miss in misses]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chips", type=int, nargs="+", default=[16, 32])
    parser.add_argument("--receivers", nargs="+", default=DEFAULTS)
    parser.add_argument("--architectures", type=int, nargs="+", default=[80])
    parser.add_argument("--double", action="store_true", help="complex128 rather than complex64")
    options = parser.parse_args()
    dtype = torch.complex128 if options.double else torch.complex64

    print(f"Triton {triton.__version__}, {dtype}. Pairs are forward / backward.\n")
    print(
        "| receiver | M | target | lanes | instructions | of hand-written | barriers | spills | registers ",
        end="",
    )
    print("| shared bytes | compile, s |\n" + "|---" * 11 + "|")
    missed = []
    with tempfile.TemporaryDirectory() as cold:
        os.environ["TORCHBIDIR_CACHE_DIR"] = os.environ["TRITON_CACHE_DIR"] = cold
        for name in options.receivers:
            for chips in options.chips:
                for architecture in options.architectures:
                    cells, misses = row(name, chips, architecture, dtype)
                    print(f"| {' | '.join(map(str, cells))} |", flush=True)
                    missed += misses * (not options.double)
    print("", *missed, sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
