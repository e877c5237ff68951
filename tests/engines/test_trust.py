"""A kernel is never silently wrong or stale, and a step that cannot have one says why."""

import gc
import random
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchbidir as tb
from torchbidir.engines import building, cache, kernels
from torchbidir.engines.cpu import compiler, step

RECEIVED = torch.randn(3, 6, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
OUTSIDE = torch.ones(2, dtype=torch.float64, requires_grad=True)
SETTINGS = {"gain": 0.9}
GAIN = 0.9


@pytest.fixture(autouse=True)
def nothing_told(monkeypatch):
    monkeypatch.setattr(kernels, "_told", set())


class Changing(tb.MatchedFilter):
    """The least rule there is: `change` maps the filter to the next."""

    def __init__(self, change=None, **options):
        super().__init__(**options)
        self.change = change

    def update(self, state, pairs, weights, values):
        return state.replace(filter=self.change(self, state, state.filter + 0.1 * pairs.received[:, 0]))


def run(receiver, engine="auto", received=RECEIVED, **options):
    receiver.engine = engine
    return receiver(received, signature=RECEIVED[0, 0], **options)


def counted(self, state, w):
    self.calls = getattr(self, "calls", 0) + 1
    return w


def remembered(self, state, w):
    self.last = w
    return w


REFUSED = {
    "_local_scalar_dense.*torch.where": lambda self, state, w: w if state.power[0] > 1 else 2 * w,
    "_local_scalar_dense.*branch": lambda self, state, w: w if state.position < 3 else 2 * w,
    "tolist": lambda self, state, w: w * state.power.tolist()[0],
    "lgamma: no kernel has": lambda self, state, w: w * w.abs().lgamma(),
    "sqrt: it is given complex": lambda self, state, w: w.sqrt(),
    "mean: it mixes packets": lambda self, state, w: w + w.mean(0),
    "max: it mixes packets": lambda self, state, w: w * (state.power.max() < 1e9),
    "roll: it mixes packets": lambda self, state, w: w + w.roll(1, 0),
    "mm: it mixes packets": lambda self, state, w: (w @ w.mH) @ w / 10,
    "random numbers": lambda self, state, w: w + 0 * torch.randn_like(w),
    "depends on data": lambda self, state, w: w * w.real[w.real > -1e9].view(-1, 2),
    "does not hold": lambda self, state, w: w * OUTSIDE,
}
REFUSED_WITH_NO_LINE = {
    "first-use check": lambda self, state, w: w / len(w),
    "first-use check.*off by": lambda self, state, w: w * (1 + 1e-6 * random.random()),
    "changes calls in Python": counted,
    "last": remembered,
}


@pytest.mark.parametrize("reason", REFUSED | REFUSED_WITH_NO_LINE)
def test_a_step_with_no_kernel_takes_the_loop_and_warns_once(reason):
    change = (REFUSED | REFUSED_WITH_NO_LINE)[reason]
    receiver, state = Changing(change), torch.get_rng_state()
    line = f".*{Path(__file__).name}:{change.__code__.co_firstlineno}\\." if reason in REFUSED else ""
    assert receiver.engine_for(RECEIVED) == "reference"
    assert torch.equal(torch.get_rng_state(), state) and not hasattr(receiver, "calls")
    with pytest.warns(RuntimeWarning, match=f"Changing runs on the reference loop.*{reason}{line}") as told:
        found = run(receiver).soft
        run(receiver)
    assert len(told) == 1
    torch.testing.assert_close(found, run(receiver, "reference").soft, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match=f'engine="numba" cannot run this call.*{reason}'):
        run(receiver, "numba")


def test_a_missing_gradient_names_the_line_that_it_is_the_gradient_of():
    change = lambda self, state, w: w * nn.functional.glu(w.real)  # noqa: E731
    with pytest.MonkeyPatch.context() as patch:
        from torchbidir.engines.lowering.operators import OPERATORS

        patch.setitem(OPERATORS, "glu", lambda x, dim=-1: x[..., :1])
        with pytest.raises(
            ValueError, match=f"glu_backward.*gradient of Glu.*:{change.__code__.co_firstlineno}"
        ):
            run(Changing(change), "numba", RECEIVED.clone().requires_grad_())


@pytest.mark.parametrize("instruction", ["sin", "cos"], ids=["in the outputs", "in the gradient alone"])
def test_a_faulty_kernel_is_caught(instruction, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHBIDIR_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(step.INSTRUCTIONS, instruction, lambda f, x: x)
    receiver = Changing(lambda self, state, w: w * (w.real + len(instruction) + (instruction == "sin")).sin())
    with pytest.raises(
        ValueError, match="first-use check.*: " + ("the gradient" if instruction == "cos" else "(?!the gr)")
    ):
        run(receiver, "numba", RECEIVED.clone().requires_grad_())


def test_an_error_in_the_step_is_the_steps_own():
    with warnings.catch_warnings(), pytest.raises(ZeroDivisionError):
        warnings.simplefilter("error")
        run(Changing(lambda *_: 1 / 0))


def helper(w):
    return w * GAIN


class Everything(tb.MatchedFilter):
    shared = 0.9

    def __init__(self):
        super().__init__()
        self.plain, self.listed, self.layer = 0.9, [0.9], nn.Linear(2, 2, dtype=torch.float64)
        self.register_buffer("buffer", torch.tensor(0.9))
        self.loose = [torch.tensor(0.9)]

    def update(self, state, pairs, weights, values):
        gain = self.plain * self.listed[0] * self.shared * SETTINGS["gain"] * (0.9 if self.training else 0.8)
        w = helper(state.filter) * gain * self.buffer * self.loose[0] + self.layer(pairs.received[:, 0].real)
        return state.replace(filter=w)


@torch.no_grad()
def test_no_change_runs_a_stale_kernel(monkeypatch):
    receiver = Everything()
    changes = [
        lambda: setattr(receiver, "plain", 0.8),
        lambda: receiver.listed.insert(0, 0.7),
        lambda: monkeypatch.setattr(Everything, "shared", 0.7),
        lambda: monkeypatch.setitem(SETTINGS, "gain", 0.6),
        receiver.eval,
        lambda: receiver.buffer.mul_(2),
        lambda: receiver.loose[0].data.mul_(1.5),
        lambda: receiver.layer.weight.add_(1),
        lambda: receiver.layer.register_forward_hook(lambda layer, x, y: 2 * y),
        lambda: monkeypatch.setitem(globals(), "GAIN", 0.5),
        lambda: monkeypatch.setattr(helper, "__code__", (lambda w: w * GAIN * GAIN).__code__),
        lambda: setattr(receiver, "update", lambda state, *_: state),
    ]
    before = run(receiver, "numba").state.filter
    with pytest.warns(RuntimeWarning, match="compiles a new kernel each time"):
        for change in changes:
            change()
            receiver.engine = "numba"
            after = run(receiver, "numba").state.filter
            assert not torch.allclose(after, before)
            torch.testing.assert_close(after, run(receiver, "reference").state.filter)
            before = after


def test_an_unchanged_receiver_and_one_like_it_are_traced_once(monkeypatch):
    receiver = Everything()
    run(receiver, "numba")
    monkeypatch.setattr(kernels, "build", None)
    with torch.no_grad():
        receiver.layer.weight.add_(1)
    run(receiver, "numba")
    twin = Everything()
    twin.loose = receiver.loose
    torch.testing.assert_close(run(twin, "numba").soft, run(twin, "reference").soft)
    twin = Everything()
    twin.loose, twin.plain = receiver.loose, 0.5
    with pytest.raises(ValueError, match="not callable"):
        run(twin, "numba")


def test_what_the_garbage_collector_runs_is_no_part_of_a_step():
    collections, thresholds = [], gc.get_threshold()
    gc.callbacks.append(lambda *_: SETTINGS.update(collections=collections.append(1) or len(collections)))
    gc.set_threshold(10, 10**6, 10**6)
    try:
        assert Changing(lambda self, state, w: w).engine_for(RECEIVED) == "numba" and collections
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*thresholds)


def test_a_compiled_graph_notices_a_change(monkeypatch):
    receiver = Everything().requires_grad_(False)
    compiled = torch.compile(lambda: run(receiver, "numba").state.filter, fullgraph=True, backend="eager")
    for mode in (True, False):
        receiver.train(mode)
        torch.testing.assert_close(compiled(), run(receiver, "reference").state.filter)
    monkeypatch.setitem(SETTINGS, "gain", 0.6)
    with pytest.raises(RuntimeError, match=r"torch\.compiler\.reset"):
        compiled()


class Soft(nn.Module):
    def __init__(self):
        super().__init__()
        self.receiver = tb.BidirectionalNLMS(instants=4, weighting=tb.Mixing(), engine="numba")

    def forward(self, received):
        return self.receiver(received).soft


@torch.no_grad()
def test_export_builds_a_kernel_for_any_batch(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHBIDIR_CACHE_DIR", str(tmp_path))
    model, more = Soft(), torch.cat([RECEIVED, 2 * RECEIVED.flip(1)])
    program = torch.export.export(model, (RECEIVED,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    torch.testing.assert_close(program.module()(more), model(more))


def test_forward_mode_and_a_count_beyond_single_precision_take_the_loop():
    receiver = Changing(lambda self, state, w: w * (1 + state.position % 2))
    with forward_ad.dual_level(), pytest.warns(RuntimeWarning, match="forward-mode"):
        soft = run(receiver, received=forward_ad.make_dual(RECEIVED, RECEIVED.flip(1))).soft
        assert forward_ad.unpack_dual(soft).tangent.any()
    state = run(receiver, "numba", RECEIVED.cfloat()).state.replace(position=2**24)
    with pytest.warns(RuntimeWarning, match="use complex128"):
        run(receiver, received=RECEIVED.cfloat(), state=state)


def as_a_new_process(monkeypatch):
    """Run with nothing in memory, and return how many kernels that compiled."""
    compiler.compiled.cache_clear()
    kernels._recent.clear()
    monkeypatch.setattr(building, "_trusted", set())
    calls, generate = [], compiler.generate
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "generate", lambda *arguments: calls.append(1) or generate(*arguments))
        found = run(tb.MatchedFilter(), "numba").soft
    torch.testing.assert_close(found, run(tb.MatchedFilter(), "reference").soft)
    return len(calls)


def test_the_cache_is_used_and_mends_itself(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHBIDIR_CACHE_DIR", str(tmp_path))
    assert [as_a_new_process(monkeypatch) for _ in range(2)] == [1, 0]
    for damage in (lambda content: content[:-9], lambda content: content[:99] + b"?" + content[100:]):
        for file in tmp_path.iterdir():
            file.write_bytes(damage(file.read_bytes()))
        assert [as_a_new_process(monkeypatch) for _ in range(2)] == [1, 0]


def test_it_runs_with_nowhere_to_keep_a_cache(monkeypatch, tmp_path):
    # A file where the folder would go stops even a user whom permissions do not.
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHBIDIR_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert as_a_new_process(monkeypatch) == 1


def test_the_cache_drops_its_oldest_entries_and_no_other_files(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHBIDIR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_FILES", 4)
    (tmp_path / "notes.txt").touch()
    for number in range(9):
        cache.write(cache.name(number), b"code")
    assert len(list(tmp_path.iterdir())) <= 5 and (tmp_path / "notes.txt").exists()
