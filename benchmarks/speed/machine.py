"""Naming the machine that a run's figures come from."""

import platform
from pathlib import Path

import llvmlite
import torch

from torchbidir.engines.cpu.compiler import host


def describe() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    return (
        f"{name}, {8 * host().vector_bytes}-bit vectors, {torch.get_num_threads()} threads; "
        f"PyTorch {torch.__version__}, llvmlite {llvmlite.__version__}"
    )
