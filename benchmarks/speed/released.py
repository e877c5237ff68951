"""Beside the first release, whose kernels were written by hand. It runs in a process of its own."""

import io
import subprocess
import sys
import tarfile
from functools import partial
from pathlib import Path

import torch

from benchmarks.speed.timing import PASSES, RECEIVERS, ROOT, draw, public_call, race, run_command, table

COMMIT = "8f8622a"
_SERVER = """
import functools, sys, torch
from benchmarks.speed.timing import RECEIVERS, draw, public_call
torch.set_num_threads(int(sys.argv[1]))
call = functools.cache(lambda rule, chips, backward: public_call(RECEIVERS[rule](), draw(chips), backward))
for line in sys.stdin:
    rule, chips, backward = line.split()
    call(rule, int(chips), backward == "True")()
    print(flush=True)
"""


def _checked_out(out: Path) -> Path:
    folder = out.resolve() / COMMIT
    if not folder.exists():
        archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def released(device: str, out: Path) -> str:
    """On the CPU, whatever the device."""
    folder, rows = _checked_out(out), []
    command = [sys.executable, "-c", _SERVER, str(torch.get_num_threads())]
    with subprocess.Popen(
        command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:

        def ask(*request: object) -> None:
            print(*request, file=server.stdin, flush=True)
            if not server.stdout.readline():
                raise RuntimeError(f"the process that runs {COMMIT} has ended")

        for rule, kind in RECEIVERS.items():
            for chips in (16, 32):
                row, packets = [rule, chips], draw(chips)
                for backward in PASSES:
                    calls = {
                        "ours": public_call(kind(), packets, backward),
                        "old": partial(ask, rule, chips, backward),
                    }
                    ours, old = race(calls, rounds=16).values()
                    row += [ours.speed(), f"**{old.median / ours.median:.2f}**"]
                rows.append(row)
    header = ["rule", "M", "forward", f"times {COMMIT}", "with backward", f"times {COMMIT}"]
    return table("Beside the hand-written kernels, in millions of symbols a second", header, rows)


def tuning(device: str, out: Path) -> str:
    """The default `torchbidir tune`, from start to exit, after a run that compiles the kernels."""
    checkouts = {"ours": ROOT, COMMIT: _checked_out(out)}
    times = race(
        {name: partial(run_command, "tune", device, path) for name, path in checkouts.items()}, rounds=5
    )
    return table(
        "The default `torchbidir tune`, in seconds", times, [[f"{one.median:.1f}" for one in times.values()]]
    )
