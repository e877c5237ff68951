"""The processes that share a sweep: this one alone, or those that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass

import torch
import torch.distributed as dist

from torchbidir.evaluation.tally import Tally


@dataclass(frozen=True)
class Processes:
    """This process's `rank` among `size` of them."""

    rank: int = 0
    size: int = 1

    def gather(self, tallies: list[Tally]) -> list[list[Tally]]:
        """Return every process's tallies, by rank. All of them must call this."""
        if self.size == 1:
            return [tallies]
        device = "cuda" if dist.get_backend() == "nccl" else "cpu"
        mine = torch.tensor([astuple(tally) for tally in tallies], device=device)
        everyone = [torch.empty_like(mine) for _ in range(self.size)]
        try:
            dist.all_gather(everyone, mine)
        except RuntimeError as error:
            raise ConnectionError(
                "another process of this sweep has stopped; start it again with --resume"
            ) from error
        return [[Tally(*sums) for sums in theirs.tolist()] for theirs in everyone]

    def place(self, device: torch.device) -> torch.device:
        """Give each process on a machine its own GPU, unless one is named."""
        if self.size > 1 and device.type == "cuda" and device.index is None:
            return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        return device


@contextmanager
def join(distributed: bool) -> Iterator[Processes]:
    """Join the default process group, starting it from torchrun's variables if the caller has not."""
    if not distributed or not (dist.is_initialized() or "WORLD_SIZE" in os.environ):
        yield Processes()
    elif dist.is_initialized():
        yield Processes(dist.get_rank(), dist.get_world_size())
    else:
        # Only a few integers travel, so gloo serves on GPUs too.
        dist.init_process_group("gloo")
        try:
            yield Processes(dist.get_rank(), dist.get_world_size())
        finally:
            dist.destroy_process_group()
