"""The compiler rejects code that the interpreter accepts. `benchmarks.registers` has the whole table."""

import re

import pytest
import torch

pytest.importorskip("triton")

from benchmarks.registers import PLANS, compile_kernels
from torchbidir.receivers.constants import RESIDUAL_FORGETTING


@pytest.mark.parametrize(
    ("name", "architecture"),
    [
        ("NLMS, switching, no signature", 80),
        ("NLMS, conventional", 90),
        ("CG, conventional", 80),
        ("CG, mixing, symmetric, 6 taps", 90),
    ],
)
def test_one_launch_each_way_and_no_spills(name, architecture):
    forward, backward = compile_kernels(PLANS[name]._replace(chips=32), architecture)
    assert (forward.spilled, backward.spilled) == (0, 0)
    assert "f64" not in forward.ir + backward.ir


def test_no_number_passes_through_single_precision_in_a_double_kernel():
    plan = PLANS["NLMS, switching, no signature"]._replace(chips=3)
    for kernel in compile_kernels(plan, 80, torch.float64):
        assert RESIDUAL_FORGETTING in map(float, re.findall(r"constant ([\d.eE+-]+) : f64", kernel.ir))
        assert not re.search(r"(?<![a-z_])x?f32\b", kernel.ir)
