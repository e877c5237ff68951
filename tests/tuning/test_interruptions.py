import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.tuning.small import FLAGS, results
from tests.tuning.workers import LOOPBACK, launch
from torchbidir.cli.main import main

RUN = [*FLAGS, "--max_steps", "6", "--receiver.step_size", "0.02", "--symbols", "100"]
IMPORT = ["--import", "tests.tuning.models"]
ON_CPU = ["--device", "cpu"]


def losses(folder):
    return [
        (event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars("train/loss")
    ]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["tune", *RUN, *ON_CPU, "--out", str(folder)]) == 0
    assert results(folder)[1]["best_step"] == 6
    return folder


@pytest.mark.parametrize(
    ("stop", "status"),
    [((0, 1, signal.SIGKILL), -9), ((0, 3, signal.SIGINT), 130), ((0, 4, signal.SIGTERM), 130)],
)
def test_a_stopped_run_resumes_to_the_result_of_an_unbroken_one(unbroken, tmp_path, stop, status):
    out = tmp_path / "run"
    assert launch([*RUN, "--out", str(out)], tmp_path / "logs", stop=stop) == [status]
    assert not (out / "receiver.json").exists()
    assert main(["tune", "--out", str(out), "--resume", *ON_CPU]) == 0
    assert results(out) == results(unbroken)
    assert losses(out) == losses(unbroken)


def test_a_finished_run_can_be_resumed_and_extended(unbroken, tmp_path):
    run = ["tune", *ON_CPU, "--out", str(tmp_path)]
    assert main([*run, *RUN, "--max_steps", "4"]) == 0
    short = results(tmp_path)
    (tmp_path / "receiver.json").unlink()
    assert main([*run, "--resume"]) == 0
    assert results(tmp_path) == short != results(unbroken)
    assert main([*run, "--resume", "--max_steps", "6"]) == 0
    assert results(tmp_path) == results(unbroken)


def test_two_processes_agree_and_resume_after_one_is_killed(unbroken, tmp_path):
    whole, broken, logs = (tmp_path / name for name in ("whole", "broken", "logs"))
    run = [*RUN, *IMPORT, "--receiver", "WithSpare(weighting=Mixing())"]
    assert launch([*run, "--out", str(whole)], logs, ranks=2) == [0, 0]
    first, second = (torch.load(logs / f"{rank}.pt") for rank in (0, 1))
    assert len(first) == 6 and not torch.equal(first[0][0], first[-1][0])
    assert all(torch.equal(mine[0], theirs[0]) for mine, theirs in zip(first, second, strict=True))
    samples = torch.view_as_real(torch.cat([packets for _, packets in first + second]))
    assert len(samples.unique(dim=0)) == len(samples)
    assert results(whole)[1]["test_mean"]["before"] == results(unbroken)[1]["test_mean"]["before"]

    assert launch([*run, "--out", str(broken)], logs, ranks=2, stop=(1, 3, signal.SIGKILL)) == [2, -9]
    assert "lost touch with another process" in (logs / "0.txt").read_text()
    # Here Lightning starts the second process itself.
    command = [sys.executable, "-m", "torchbidir", "tune", *IMPORT, *ON_CPU, "--out", broken, "--resume"]
    place = {"cwd": Path(__file__).parents[2], "env": os.environ | LOOPBACK}
    done = subprocess.run(command, **place, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote receiver.json") == 1
    assert results(broken) == results(whole)
