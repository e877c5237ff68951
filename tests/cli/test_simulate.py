import csv
import os
import socket
import subprocess
import sys
import time

import pytest

from torchbidir.cli.main import main

SMALL = ["--symbols=20", "--pilots=5", "--batch=8", "--precision=0", "--quiet", "--device=cpu"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


def rows(folder):
    with open(folder / "results.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def simulate(folder, *options):
    return main(["simulate", *SMALL, "--max-packets=8", "--out", str(folder), *options])


def test_flags_and_a_configuration_agree(tmp_path, capsys):
    (tmp_path / "sweep.yaml").write_text(
        "link: {kind: relay, users: 3}\n"
        "receivers:\n  pas à pas: {kind: nlms, step_size: 3e-1}\n  mmse: mmse\n"
        "sweep:\n  snr_db: 5:5:10\n  weighting: [null, mixing]\n"
        "seed: 3\n",
        encoding="utf-16",
    )
    assert simulate(tmp_path / "a", "--config", str(tmp_path / "sweep.yaml"), "--link", "users=2") == 0
    flags = ["--link", "kind=relay", "users=2", "--sweep", "snr_db=5,10", "weighting=none,Mixing(0.95,None)"]
    assert (
        simulate(tmp_path / "b", *flags, "--seed=3", "--receiver", "pas à pas=nlms(step_size=0.3)", "mmse")
        == 0
    )
    assert rows(tmp_path / "a") == rows(tmp_path / "b") and len(rows(tmp_path / "a")) == 8
    assert "pas à pas" in capsys.readouterr().out


def test_a_range_has_no_rounding_error(tmp_path):
    assert simulate(tmp_path, "--receiver=MatchedFilter", "--sweep", "fading_rate=0.1:0.1:0.3") == 0
    assert [row["fading_rate"] for row in rows(tmp_path)] == ["0.1", "0.2", "0.3"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--link", "user=3"], "did you mean 'users'"),
        (["--link", "kind=rely"], "did you mean 'relay'"),
        (["--sweep", "snr_db"], "SETTING=VALUE"),
        (["--sweep", "snr_db=0:0:5"], "FIRST:STEP:LAST"),
        (["--receiver", "nlms", "nlms"], "two receivers are labelled"),
        (["--receiver", "missing.json"], "missing.json: No such file"),
        (["--seed", "x"], "seed must be an integer"),
        (["--receiver", "MatchedFilter", "--signature", "false"], "signature is needed"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, options, message):
    assert simulate(tmp_path, *options) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not list(tmp_path.iterdir())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def test_a_killed_rank_stops_the_sweep_and_torchrun_resumes_it_to_the_counts_of_one_process(tmp_path):
    command = [
        "simulate",
        *SMALL,
        "--link=users=1",
        "--receiver=nlms(engine=reference)",
        "--sweep=snr_db=60,0,3",
    ]
    shared = ["-m", "torchbidir", *command, "--out", str(tmp_path / "two")]
    group = (
        os.environ | LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    )
    ranks = [
        subprocess.Popen(
            [sys.executable, *shared, "--max-packets=1e9"], env=group | {"RANK": rank}, stderr=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        while not (tmp_path / "two" / "results.csv").exists():
            assert all(rank.poll() is None for rank in ranks)
            time.sleep(0.02)
        ranks[1].kill()
        assert b"another process of this sweep has stopped" in ranks[0].communicate(timeout=120)[1]
        assert ranks[0].returncode == 2
    finally:
        for rank in ranks:
            rank.kill()
            rank.communicate()

    # The first point ends on a short batch, and the others at their precision.
    limits = [f"--max-packets={int(rows(tmp_path / 'two')[0]['packets']) + 8 * 8 + 3}", "--precision=0.45"]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run(
        [sys.executable, *torchrun, f"--master-port={free_port()}", *shared, *limits, "--resume"],
        env=os.environ | LOOPBACK,
        check=True,
        timeout=300,
    )
    assert main([*command, *limits, "--out", str(tmp_path / "one")]) == 0
    assert rows(tmp_path / "two") == rows(tmp_path / "one")
    # In one round at least, the second rank's batch had to be left out.
    assert any(int(row["packets"]) % 16 == 8 for row in rows(tmp_path / "one")[1:])
