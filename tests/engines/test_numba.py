import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchbidir as tb
from tests.engines.agreement import OPTIONS, assert_agree, results, with_silence
from torchbidir.engines import fused, operator

LINK = tb.Uplink(users=3, chips=13, fading_rate=0.02)
PACKETS = with_silence(LINK.sample(19, symbols=63, seed=0, dtype=torch.complex128))


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("options", [{}, {"cut": 5, "signature": False}], ids=["whole", "taken over"])
def test_numba_equals_the_reference(name, options):
    options = options | {"signature": True} if name == "nlms-matched" else options
    assert_agree(*(results(OPTIONS[name](), engine, PACKETS, **options) for engine in ("numba", "reference")))


@pytest.mark.parametrize("name", ["nlms-power-mixing", "cg-mixing", "rls-mixing"])
def test_single_precision_is_close_to_double(name):
    packets = tb.Uplink(users=3, chips=16, fading_rate=0.02).sample(19, symbols=40, seed=1)
    double = packets._replace(received=packets.received.cdouble(), signature=packets.signature.cdouble())

    def run(packets, engine):
        receiver, received = OPTIONS[name]().replace(engine=engine), packets.received.clone().requires_grad_()
        soft = receiver(received, packets.symbols, signature=packets.signature).soft
        gradients = torch.autograd.grad(soft.tanh().sum(), [received, *receiver.parameters()])
        return dict(enumerate([soft, *gradients]))

    found, expected = run(packets, "numba"), run(double, "reference")
    assert_agree({0: found[0]}, {0: expected[0]}, 1e-3)
    # A hyperparameter's gradient is a sum of terms that mostly cancel.
    assert_agree(found, expected, 1e-2)


@pytest.mark.parametrize(("batch", "length", "chips"), [(1, 17, 33), (2, 16, 1), (3, 1, 8), (9, 33, 2)])
def test_awkward_sizes(batch, length, chips):
    packets = tb.Uplink(users=2, chips=chips).sample(batch, symbols=length, seed=2, dtype=torch.complex128)
    receiver = tb.BidirectionalNLMS(weighting=tb.Mixing(), detector=tb.Predictive(16), symmetric=True)
    assert_agree(*(results(receiver, engine, packets) for engine in ("numba", "reference")))


def test_a_restart_after_divergence_equals_the_reference():
    receiver = tb.BidirectionalNLMS(500.0)
    found, expected = (results(receiver, engine, PACKETS, pilots=63) for engine in ("numba", "reference"))
    assert (expected["filter"][:, 20:] == expected["state anchor"][:, None]).all(2).any()
    assert_agree(found, expected)


def test_results_do_not_depend_on_the_thread_count():
    threads, found = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append(results(OPTIONS["cg-mixing"](), "numba", PACKETS))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert_agree(*found, tolerance=0)


def soft_outputs(seed):
    packets = LINK.sample(9, symbols=200, seed=seed)
    with torch.no_grad():
        return tb.BidirectionalNLMS()(packets.received, signature=packets.signature).soft


def test_threads_and_forked_workers_get_the_same_results():
    random_state = torch.get_rng_state()
    expected = [soft_outputs(seed) for seed in range(8)]
    assert torch.equal(torch.get_rng_state(), random_state)
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(soft_outputs, range(8))), expected, atol=0, rtol=0)
    loader = torch.utils.data.DataLoader(
        range(8), batch_size=None, num_workers=2, collate_fn=soft_outputs, timeout=120
    )
    torch.testing.assert_close(list(loader), expected, atol=0, rtol=0)


@pytest.mark.parametrize("name", ["nlms-eight", "cg-unfolded"])
def test_the_operators_pass_opcheck(name, monkeypatch):
    calls = {}
    for module, function in ((fused, "recursion"), (operator, "recursion_backward")):
        real = getattr(module, function)
        monkeypatch.setattr(module, function, lambda *a, real=real: real(*calls.setdefault(real, a)))
    results(OPTIONS[name](), "numba", LINK.sample(3, symbols=20, seed=3, dtype=torch.complex128))
    monkeypatch.undo()
    for (op, arguments), differentiable in zip(calls.items(), (True, False), strict=True):
        leaves = [
            x.detach().clone().requires_grad_(differentiable and x.requires_grad) if torch.is_tensor(x) else x
            for x in arguments
        ]
        assert set(torch.library.opcheck(op, leaves).values()) == {"SUCCESS"}


AGREEMENT = """
import sys, torch, torchbidir as tb
receiver = getattr(tb, sys.argv[1])(weighting=tb.Switching(), engine="numba")
received = torch.randn(19, 30, 13, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
soft = [r(received).soft.detach() for r in (receiver, receiver.replace(engine="reference"))]
torch.testing.assert_close(*soft)
print(tb.__file__)
"""


def run_elsewhere(kind, folder, **environment):
    command = [sys.executable, "-c", AGREEMENT, kind]
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_generic_processor_gets_the_same_results_and_a_later_process_uses_the_cache(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (run_elsewhere("BidirectionalCG", tmp_path, **settings).stderr for _ in range(2))
    assert first.count("Compiling") == 1 and "CG forward" in first
    assert second == ""


def test_it_runs_with_nowhere_to_keep_a_cache(tmp_path):
    package = shutil.copytree(
        Path(tb.__file__).parent, tmp_path / "torchbidir", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file where the folder would go stops even a user whom permissions do not.
    blocked = package / "engines" / "numba" / "__pycache__"
    blocked.touch()
    nowhere = {name: str(blocked / "cache") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    assert str(package) in run_elsewhere("BidirectionalNLMS", tmp_path, **nowhere).stdout
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("bytes_per_vector", [16, 64])
def test_other_vector_widths_give_the_same_bits(bytes_per_vector, monkeypatch):
    expected = soft_outputs(0)
    monkeypatch.setattr("torchbidir.engines.numba.launch.vector_bytes", lambda: bytes_per_vector)
    assert torch.equal(soft_outputs(0), expected)
