"""Options that the commands share. Nothing here loads PyTorch before it is needed."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from torchbidir.io.atomic import PathLike, writing
from torchbidir.io.settings import suggest

if TYPE_CHECKING:
    import torch

DEVICE_HELP = "cpu, cuda, cuda:1, ... (default: the best one present)"
RECEIVER_HELP = (
    "a receiver file, a preset, or a kind with its settings, such as nlms or "
    "'BidirectionalCG(forgetting=0.997, weighting=Mixing())'"
)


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


def claim_folder(path: PathLike, overwrite: bool, advice: str = "--overwrite") -> Path:
    """Make the output folder, and find out before any work whether it can be written.

    One that already holds files is refused unless `overwrite`; `advice` names the flags that allow it.
    Nothing is deleted.
    """
    folder = Path(path).expanduser()
    if not overwrite and folder.is_dir() and any(not file.name.startswith(".") for file in folder.iterdir()):
        raise FileExistsError(f"{folder} already holds files; choose another --out, or pass {advice}")
    _probe(folder, folder)
    return folder


def claim_file(path: PathLike, overwrite: bool) -> Path:
    """Find out before any work whether a file can be written, and refuse to replace one unasked."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; give the name of a file")
    if not overwrite and file.exists():
        raise FileExistsError(f"{file} already exists; choose another name, or pass --overwrite")
    _probe(file.parent, file)
    return file


def _probe(folder: Path, target: Path) -> None:
    with writing(target):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"\0")
