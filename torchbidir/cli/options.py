"""Options that the commands share. Nothing here loads PyTorch before it is needed."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from torchbidir.io.settings import suggest

if TYPE_CHECKING:
    import torch

DEVICE_HELP = "cpu, cuda, cuda:1, ... (default: the best one present)"
RECEIVER_HELP = (
    "a receiver file, a preset, or a kind with its settings, such as nlms or "
    "'BidirectionalCG(forgetting=0.997, weighting=Mixing())'"
)
RECORDING_OPTIONS = ("variable", "signature", "pilots", "chips", "offset", "axes", "pilot_zero")


class Parser(argparse.ArgumentParser):
    """A command's parser, which has `--device`, and whose errors are one line with a suggestion."""

    def __init__(self, command: str, description: str, **options: Any) -> None:
        super().__init__(f"torchbidir {command}", description=description, allow_abbrev=False, **options)
        self.add_argument("--device", default="auto", help=DEVICE_HELP)

    def add_out(self, metavar: str, summary: str, default: str | None = None) -> None:
        """Add `--out`, which is required if it has no default, and `--overwrite`."""
        summary += f" (default: {default})" if default else ""
        self.add_argument(
            "--out", type=Path, metavar=metavar, default=default, required=not default, help=summary
        )
        self.add_argument("--overwrite", action="store_true", help="replace earlier results")

    def add_recording_options(self) -> None:
        """Add the flags that say how to read a recording, whose names are in `RECORDING_OPTIONS`."""
        add = self.add_argument
        add("--variable", metavar="NAME", help="the array of samples, if it is not called received")
        add("--signature", metavar="NAME", help="the wanted user's code: a variable, another file, or none")
        add("--pilots", metavar="NAME", help="the first symbols: a variable, another file, or none")
        add("--chips", type=int, metavar="M", help="chips in a symbol (default: the signature's length)")
        add("--offset", type=int, default=0, metavar="N", help="chips of a stream before its first symbol")
        add(
            "--axes",
            metavar="ORDER",
            help="such as MT: B packets, T symbols, M chips, C a stream, 2 re and im",
        )
        add("--pilot-zero", type=int, choices=(1, -1), help="for pilots stored as bits, what 0 stands for")

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        """Return the options in `argv`."""
        options, unknown = self.parse_known_args(argv)
        if unknown:
            word = unknown[0].partition("=")[0]
            self.error(f"unknown option {word!r}; {suggest(word, self._option_string_actions)}")
        return options

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def pick_device(name: str | None = "auto") -> "torch.device":
    """Return the device of that name; for "auto", CUDA if it is present and else the CPU."""
    import torch

    if name in (None, "auto"):
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    present = ["auto", "cpu", *(["cuda"] if gpus else []), *gpus]
    if str(name).lower() not in present:
        raise ValueError(f"--device {name} is not present here; choose from {', '.join(present)}")
    return torch.device(str(name).lower())


def assignments(flag: str, words: list[str]) -> dict[str, str]:
    """Split the words SETTING=VALUE that follow a flag."""
    pairs = [word.partition("=") for word in words]
    if not all(name and value for name, _, value in pairs):
        raise ValueError(f"{flag} takes SETTING=VALUE with no spaces around '=', got {' '.join(words)!r}")
    return {name.replace("-", "_"): value for name, _, value in pairs}
