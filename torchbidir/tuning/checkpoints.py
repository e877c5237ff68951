"""Checkpoints that are written atomically, hold tensors and plain data only, and know their run."""

import io
import zipfile
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbidir.io.atomic import atomic_write
from torchbidir.io.formats.stored import MAX_LOADED_BYTES, check_size
from torchbidir.io.settings import check_version, naming
from torchbidir.tuning.module import KEPT

FORMAT, VERSION = "torchbidir-checkpoint", 1
_NEEDED = ("run", "state_dict", "optimizer_states", "loops", *KEPT)


class Checkpoints(TorchCheckpointIO):
    """`run` holds, by name, all that must be the same for a run to go on from a checkpoint."""

    def __init__(self, run: dict[str, Any]) -> None:
        super().__init__()
        self.run = run

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Writing straight to a full disk, torch.save would report an offset and not the cause.
        buffer = io.BytesIO()
        torch.save({**checkpoint, "format": FORMAT, "version": VERSION, "run": self.run}, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with naming(path):
            checkpoint = _read(path)
            check_version(checkpoint, FORMAT, VERSION)
            if missing := [key for key in _NEEDED if key not in checkpoint]:
                raise ValueError(f"it lacks {missing[0]!r}; start again with --overwrite")
            for name, then in checkpoint["run"].items():
                if then != (now := self.run.get(name)):
                    raise ValueError(
                        f"{name} was {then!r:.80} in this run and is now {now!r:.80}; "
                        "resume with the same settings, or choose another --out"
                    )
        return checkpoint


def _read(path: Any) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                check_size("the checkpoint", size, MAX_LOADED_BYTES)
                # torch.load does not look at the checksums.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            return dict(torch.load(file, map_location="cpu", weights_only=True))
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise ValueError(
                "it is damaged, too large, or holds more than tensors and plain data; "
                "start again with --overwrite"
            ) from error
