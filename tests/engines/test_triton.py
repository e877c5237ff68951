"""The Triton kernels against the reference: on a GPU if there is one, and else in the interpreter."""

import warnings
from unittest import mock

import pytest
import torch

import torchbidir as tb
from tests.engines.agreement import OPTIONS, assert_agree, results, with_silence
from tests.engines.interpreter import triton_process

pytest.importorskip("triton")

FURTHER = {
    "per-packet": lambda: tb.BidirectionalNLMS(torch.tensor([0.1, 0.4]), weighting=tb.Mixing()),
    "runaway": lambda: tb.BidirectionalNLMS(1e3, power_forgetting=1.0),
    "converging": lambda: tb.BidirectionalCG(0.9, 3, instants=2),
    "longest": lambda: tb.BidirectionalNLMS(
        detector=tb.Predictive(16, [0.5**k for k in range(16)]), weighting=tb.Switching(window=19)
    ),
}


@pytest.fixture(scope="module")
def run():
    with triton_process() as run:
        yield run


def draw(receiver, device, batch=1, symbols=19, chips=5, dtype=torch.complex128):
    link = tb.Uplink(users=3, chips=chips, fading_rate=0.02, modulation=receiver.modulation)
    return link.sample(batch, symbols, seed=0, device=device, dtype=dtype)


def poisoned(like, *shape, **options):
    tensor = like.new_zeros(*shape, **options)
    return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor


def both(name, device, sizes, call, change=None):
    """The results of Triton and of the reference. A result that a kernel leaves unwritten is NaN."""
    receiver = (OPTIONS | FURTHER)[name]()
    packets = draw(receiver, device, **sizes)
    packets = packets if change is None else change(packets)
    with mock.patch.object(torch.Tensor, "new_empty", poisoned):
        found = results(receiver, "triton", packets, **call)
    expected = results(receiver, "reference", packets, **call)
    return [{name: x.detach().clone() for name, x in side.items()} for side in (found, expected)]


def with_jump(packets):
    return packets._replace(received=torch.cat([packets.received[:, :4], 30 * packets.received[:, 4:]], 1))


@pytest.mark.parametrize("name", [name for name in OPTIONS if not name.startswith("rls")])
def test_each_option_equals_the_reference(run, device, name):
    assert_agree(*run(both, name, device, {}, {}, with_silence))


@pytest.mark.parametrize(
    ("name", "sizes", "call", "change"),
    [
        ("per-packet", {"batch": 2}, {"signature": False, "cut": 2}, with_silence),
        ("nlms-eight", {"batch": 2, "symbols": 9}, {"cut": 7, "pilots": 0}, None),
        ("nlms-switching", {"symbols": 9}, {"cut": 5, "pilots": 7}, None),
        ("cg-mixing", {"batch": 2, "symbols": 8}, {"cut": 4, "pilots": 6, "signature": False}, None),
        ("nlms", {"symbols": 8, "chips": 64}, {}, with_jump),
        ("cg", {"symbols": 4, "chips": 64}, {}, None),
        ("cg", {"symbols": 1, "chips": 33}, {}, None),
        ("converging", {"symbols": 4, "chips": 1}, {}, None),
        ("runaway", {"symbols": 8}, {}, None),
        ("longest", {"symbols": 22}, {"cut": 14}, None),
    ],
)
def test_streams_sizes_and_guards_equal_the_reference(run, device, name, sizes, call, change):
    assert_agree(*run(both, name, device, sizes, call, change))


def plain_call(name, device, scale):
    """Single precision, with nothing recorded and no gradient for the input, as in tuning."""
    sides = []
    for engine, factor in (("triton", scale), ("reference", 1)):
        receiver = OPTIONS[name]().replace(engine=engine).to(device)
        packets = draw(receiver, device, batch=2, symbols=6, dtype=torch.complex64)
        soft = receiver(factor * packets.received, packets.symbols[0, :2], signature=packets.signature).soft
        tb.cross_entropy(soft, packets.data).backward()
        sides.append({"soft": soft.detach(), **{name: x.grad for name, x in receiver.named_parameters()}})
    return sides


@pytest.mark.parametrize(("name", "scale"), [("nlms-switching", 1e6), ("cg-differential", 1e-6)])
def test_single_precision_at_any_level(run, device, name, scale):
    assert_agree(*run(plain_call, name, device, scale), tolerance=1e-3)


def without_barriers():
    from triton.runtime.interpreter import interpreter_builder

    with mock.patch.object(interpreter_builder, "create_barrier"):
        try:
            both("nlms", "cpu", {"symbols": 2}, {})
        except Exception as error:
            return str(error)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it tests the interpreter's watch")
def test_the_watch_sees_a_missing_barrier(run):
    assert "no barrier between a store and a load" in run(without_barriers)


def first_uses(device, fault):
    """Call "auto" twice as on a GPU. Return the warnings, the engine, the launches and the error."""
    from torchbidir.engines import agreement, choice
    from torchbidir.engines.triton import launch
    from torchbidir.receivers import trial

    receiver = tb.BidirectionalNLMS(instants=2).to(device)
    packets = draw(receiver, device, symbols=2, dtype=torch.complex64)
    received, signature = packets.received, packets.signature
    forward, backward = launch.forward, launch.backward

    def faulty_forward(*arguments):
        if fault == "raises":
            raise RuntimeError("no kernel image is available")
        forward(*arguments)
        arguments[-3][..., 0] *= 1.01 if fault == "outputs" else 1

    def faulty_backward(*arguments):
        backward(*arguments)
        arguments[-4].mul_(-1 if fault == "gradients" else 1)

    with (
        mock.patch.object(choice, "_native", lambda _: "triton"),
        mock.patch.object(agreement, "PACKETS", 1),
        mock.patch.dict(trial._verdicts, clear=True),
        mock.patch.object(launch, "forward", side_effect=faulty_forward) as launches,
        mock.patch.object(launch, "backward", faulty_backward),
        warnings.catch_warnings(record=True) as caught,
        torch.inference_mode(),
    ):
        warnings.simplefilter("always")
        soft, _, expected = [
            receiver.replace(**change)(received, signature=signature).soft
            for change in ({}, {"step_size": 0.2}, {"engine": "reference"})
        ]
        error = (soft - expected).abs().max().item()
        return [str(one.message) for one in caught], receiver.engine_for(received), launches.call_count, error


def test_auto_checks_once_and_then_takes_triton(run, device):
    messages, engine, launches, error = run(first_uses, device, None)
    assert (messages, engine, launches) == ([], "triton", 1 + 2)
    assert error < 1e-3


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raises", "RuntimeError: no kernel image is available"),
        ("outputs", "soft is off by 1.0e-02"),
        ("gradients", "the gradient of received is off by"),
    ],
)
def test_auto_warns_once_and_falls_back(run, device, fault, cause):
    (message,), engine, launches, error = run(first_uses, device, fault)
    assert cause in message
    assert (engine, launches, error) == ("reference", 1, 0)
