"""When Triton is taken, and why not."""

import pytest
import torch

import torchbidir as tb
from tests.engines.agreement import OPTIONS
from torchbidir.engines import choice
from torchbidir.receivers import trial

pytest.importorskip("triton")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(choice, "_native", lambda _: "triton")
    monkeypatch.setattr(trial, "_verdicts", {})


def silence(chips=16):
    return torch.zeros(1, 3, chips, dtype=torch.complex64)


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=r"needs CUDA tensors.*TRITON_INTERPRET=1"):
        tb.BidirectionalNLMS(engine="triton")(silence())


def test_a_missing_triton_is_named(monkeypatch):
    monkeypatch.setattr(choice, "_HAS_TRITON", False)
    with pytest.raises(ValueError, match=r"not installed.*torchbidir\[gpu\]"):
        tb.BidirectionalNLMS(engine="triton")(silence())


@pytest.mark.parametrize(
    ("receiver", "chips", "reason"),
    [
        (tb.BidirectionalNLMS(), 65, "up to 64 chips, and received has 65"),
        (tb.BidirectionalRLS(), 16, "no kernel for RLS"),
        (tb.BidirectionalCG(instants=8, weighting=tb.Switching(window=129)), 16, "window of up to 128"),
    ],
)
def test_beyond_its_range_auto_takes_the_reference(as_on_a_gpu, receiver, chips, reason):
    assert receiver.engine_for(silence(chips)) == "reference"
    assert not trial._verdicts
    with pytest.raises(ValueError, match=reason):
        receiver.replace(engine="triton")(silence(chips))


@pytest.mark.parametrize("name", [name for name in OPTIONS if not name.startswith("rls")])
@pytest.mark.parametrize("tracked", [False, True])
def test_the_first_use_check_runs_the_same_plan(name, tracked):
    plan = OPTIONS[name]()._plan(silence(), tracked)
    assert trial.stand_in(plan)._plan(silence(), tracked) == plan


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_first_use_check_does_not_break_a_compiled_graph(as_on_a_gpu, monkeypatch, dynamic):
    monkeypatch.setattr(trial, "_fault", lambda *_: None)
    receiver, graphs = tb.BidirectionalNLMS(), []

    def keep(graph, _):
        graphs.append(graph.code)
        return lambda *inputs: [None] * len(graph.graph.output_node().args[0])

    torch.compile(lambda x: receiver(x).soft, fullgraph=True, dynamic=dynamic, backend=keep)(silence())
    assert "'triton'" in graphs[0]
    assert list(trial._verdicts.values()) == [True]
