"""Tensors from `torch.save`, loaded with `weights_only`."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbidir.io.formats.archives import zip_members
from torchbidir.io.formats.stored import (
    MAX_LOADED_BYTES,
    MAX_MEMBERS,
    MAX_NESTING,
    Refusal,
    Stored,
    Variables,
    check_members,
    check_size,
    parsing,
)

_ADVICE = "save plain tensors with torch.save({'received': ..., 'signature': ...}, file)"
_LARGEST_PICKLE = 16 << 20


def torch_variables(path: Path) -> Variables:
    """List one tensor, or those in dictionaries and lists."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"it is cut short, or not in the format of PyTorch 1.6 and later; {_ADVICE}")
    with parsing("a file from torch.save"):
        with zipfile.ZipFile(path) as archive:
            members = zip_members(archive)
        size = sum(member.file_size for member in members)
        check_size("its content, which would stream if saved as .npz,", size, MAX_LOADED_BYTES)
        if any(member.filename.endswith(".pkl") and member.file_size > _LARGEST_PICKLE for member in members):
            raise Refusal(f"it has more than {_LARGEST_PICKLE >> 20} MiB that is not tensors; {_ADVICE}")
        try:
            with path.open("rb") as file:
                content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise Refusal(f"it holds objects other than tensors, which could run code; {_ADVICE}") from error
    found = list(islice(_walk(content, "", 0), MAX_MEMBERS + 1))
    check_members(len(found))
    return {
        "received" + name if name[:1] in ("", "[") else name[1:]: partial(_open, item)
        for name, item in found
        if isinstance(item, Tensor)
    }


def _walk(item: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    yield name, item
    if depth < MAX_NESTING and isinstance(item, Mapping):
        for key, value in item.items():
            yield from _walk(value, f"{name}.{key}", depth + 1)
    elif (
        depth < MAX_NESTING
        and isinstance(item, list | tuple)
        and item
        and not isinstance(item[0], int | float)
    ):
        for index, value in enumerate(item):
            yield from _walk(value, f"{name}[{index}]", depth + 1)


def _open(tensor: Tensor) -> Stored:
    check_size("a tensor", tensor.numel() * tensor.element_size(), MAX_LOADED_BYTES)
    # NumPy has neither of these types.
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    with parsing("a dense tensor"):
        return Stored.of(tensor.to(wider.get(tensor.dtype, tensor.dtype)).numpy(force=True))
