"""Receivers as readable, versioned JSON."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbidir import checks
from torchbidir.io.atomic import PathLike
from torchbidir.io.descriptions import build, describe, find_kind
from torchbidir.io.settings import check_keys, check_version, naming, read_settings, write_json
from torchbidir.receivers.component import Component
from torchbidir.receivers.hyperparameters import Hyperparameter
from torchbidir.receivers.sources import Source

FORMAT, VERSION = "torchbidir-receiver", 1
_KEYS = ("format", "version", "receiver", "frozen", "tensors", "notes")


def save(receiver: nn.Module, path: PathLike, *, notes: Mapping[str, Any] | None = None) -> None:
    """Write a receiver's settings, in natural units, and which of them are frozen. The write is atomic.

    Your own subclass of a receiver or weighting saves too, with any parameters and buffers that it adds.

    Args:
        receiver: The receiver.
        path: A JSON file, which is replaced if it exists.
        notes: Anything that JSON can hold, such as how it was trained. `load` passes over it.

    Example:
        >>> import tempfile, torchbidir as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.save(tb.BidirectionalNLMS(step_size=0.35), f"{folder}/receiver.json")
        ...     float(tb.load(f"{folder}/receiver.json").step_size)
        0.35
    """
    if not isinstance(receiver, Component):
        raise TypeError(
            f"receiver must be a receiver, got {type(receiver).__name__}; call tb.save(receiver, path). "
            "A model that holds a receiver is saved by its state_dict"
        )
    for part in receiver.modules():
        kind = type(part)
        if isinstance(part, Component) and kind.__module__ != find_kind(kind.__name__).__module__:
            raise ValueError(f"two classes are called {kind.__name__}; rename yours to save it")
    if not all(tensor.isfinite().all() for tensor in receiver.state_dict().values()):
        raise ValueError(f"the receiver holds NaN or infinity, so {path} was not written")
    content = {
        "format": FORMAT,
        "version": VERSION,
        "receiver": describe(receiver),
        "frozen": _frozen(receiver),
        "tensors": describe(own_tensors(receiver)),
        "notes": describe(notes),
    }
    write_json(path, {key: value for key, value in content.items() if value})


def load(path: PathLike, *, modules: Mapping[str, nn.Module] | None = None) -> Any:
    """Return the receiver that `save` wrote, on the CPU. The file cannot import or run anything.

    Args:
        path: The file. A class of your own that it names must have been defined in this process.
        modules: Where a plain `nn.Module` of yours sets a hyperparameter, a new one for each, such as
            `{"step_size": MyNetwork()}`. It receives the saved weights.

    >>> import pathlib, tempfile, torchbidir as tb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tb.save(tb.BidirectionalCG(forgetting=0.997), pathlib.Path(folder, "cg.json"))
    ...     float(tb.load(pathlib.Path(folder, "cg.json")).forgetting)
    0.997
    """
    content = read_settings(Path(path).expanduser())
    with naming(path):
        check_version(content, FORMAT, VERSION)
        check_keys("the file", content, _KEYS, required=["receiver"])
        receiver = build(content["receiver"], modules)
        if not isinstance(receiver, Component):
            raise ValueError('receiver must have the key \'kind\', such as "kind": "BidirectionalNLMS"')
        _fill(own_tensors(receiver), content.get("tensors", {}))
        _freeze(receiver, content.get("frozen", []))
    return receiver


def own_tensors(receiver: nn.Module) -> dict[str, Tensor]:
    """Return real views of the tensors that no setting describes, which only users' classes have."""
    return {
        name: torch.view_as_real(tensor) if tensor.is_complex() else tensor
        for name, tensor in receiver.state_dict().items()
        if not _is_described(receiver, name)
    }


def _is_described(part: nn.Module, name: str) -> bool:
    """Tell whether the settings of `part` lead to the tensor of that dotted name."""
    first, _, rest = name.partition(".")
    is_setting = isinstance(part, Component) and first in part.settings()
    if not (is_setting or isinstance(part, Hyperparameter) or (isinstance(part, Source) and name == "raw")):
        return False
    return not rest or _is_described(getattr(part, first), rest)


def _fill(tensors: dict[str, Tensor], saved: Any) -> None:
    check_keys("tensors", saved, tensors, required=tensors)
    for name, tensor in tensors.items():
        values = (
            checks.real_numbers(name, saved[name])
            if tensor.dtype != torch.bool
            else torch.tensor(saved[name])
        )
        if values.shape != tensor.shape:
            raise ValueError(
                f"{name} has shape {list(values.shape)}, but the module needs {list(tensor.shape)}"
            )
        tensor.copy_(values)


def _freezable(receiver: nn.Module) -> dict[str, list[nn.Parameter]]:
    """Group the parameters under the names that a file may freeze, whole hyperparameters first."""
    parts = receiver.named_modules(remove_duplicate=False)
    groups = {name: list(part.parameters()) for name, part in parts if isinstance(part, Hyperparameter)}
    return groups | {name: [part] for name, part in receiver.named_parameters(remove_duplicate=False)}


def _frozen(receiver: nn.Module) -> list[str]:
    names: list[str] = []
    for name, group in _freezable(receiver).items():
        covered = any(name.startswith(f"{outer}.") for outer in names)
        if group and not covered and not any(parameter.requires_grad for parameter in group):
            names.append(name)
    return names


def _freeze(receiver: nn.Module, names: Any) -> None:
    if not isinstance(names, list):
        raise ValueError(f"frozen must be a list of names, got {names!r:.60}")
    groups = _freezable(receiver)
    check_keys("frozen", dict.fromkeys(map(str, names)), groups)
    for name in names:
        for parameter in groups[name]:
            parameter.requires_grad_(False)
