"""Processes that run the command while the tests watch, forked from one that has done the imports."""

import multiprocessing
import os
import signal
import socket
import sys

import torch

from tests.tuning.small import leave_figures_blank
from torchbidir.cli.main import main
from torchbidir.tuning import module, run  # noqa: F401

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def launch(job, logs, ranks=1, stop=None):
    """Run the command's flags, or a function of (logs, ranks), and return each rank's exit status.

    `stop` is (rank, step, signal); `logs` gets what each rank saw.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    logs.mkdir(exist_ok=True)
    processes = [
        context.Process(target=_work, args=(job, logs, rank, ranks, port, stop)) for rank in range(ranks)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(300)
        process.kill()
    return [process.exitcode for process in processes]


def _work(job, logs, rank, ranks, port, stop):
    if ranks > 1:
        os.environ |= LOOPBACK | {"MASTER_PORT": str(port), "LOCAL_RANK": str(rank)}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    leave_figures_blank()
    sys.stderr = (logs / f"{rank}.txt").open("w", buffering=1)
    seen, objective = [], module.objective

    def watched(receiver, batches, data, step):
        if stop and stop[:2] == (rank, step):
            os.kill(os.getpid(), stop[2])
        parameters = torch.cat([value.detach().flatten() for value in receiver.parameters()])
        seen.append((parameters, batches[0].packets.received[:, 0, 0]))
        torch.save(seen, logs / f"{rank}.pt")
        return objective(receiver, batches, data, step)

    module.objective = watched
    if callable(job):
        sys.exit(job(logs, ranks))
    sys.exit(main(["tune", *job, "--device", "cpu", "--trainer.devices", str(ranks)]))
