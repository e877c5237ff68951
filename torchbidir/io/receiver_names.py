"""How a command line or a configuration names a receiver."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchbidir.io.atomic import PathLike
from torchbidir.io.descriptions import build, find_kind, is_call, kinds
from torchbidir.io.receiver_file import load
from torchbidir.io.settings import suggest


def named_receiver(name: str | Mapping[str, Any], folder: PathLike = ".") -> Any:
    """Return the receiver that `name` stands for.

    That is a kind ("nlms"), a kind with settings ("cg(forgetting=0.997, weighting=Mixing())" or
    {"kind": "cg", "forgetting": 0.997}), a preset, a receiver file, or a folder that holds receiver.json.
    Relative paths start from `folder`.

    Example:
        >>> named_receiver("nlms(step_size=0.3, weighting=mixing)").weighting.settings()["forgetting"]
        0.95
    """
    receiver = _from_text(name.strip(), Path(folder)) if isinstance(name, str) else build(name)
    if not isinstance(receiver, nn.Module) or not hasattr(receiver, "differential"):
        raise ValueError(f"{name!r:.80} is not a receiver; name a kind, such as nlms or {{kind: nlms}}")
    return receiver


def _from_text(name: str, folder: Path) -> Any:
    known = kinds()
    if name.lower() in map(str.lower, known):
        return find_kind(name)()
    if is_call(name) and not name.lower().endswith(".json"):
        return build(name)
    path = folder / Path(name).expanduser()
    if path.suffix or Path(name).name != name:
        return _from_path(path)
    from torchbidir.io.presets import PRESETS, preset

    if name.lower() in PRESETS:
        return preset(name.lower())
    if path.exists():
        return _from_path(path)
    receivers = [key for key, kind in known.items() if hasattr(kind, "engine_for")]
    raise ValueError(f"{name!r} is not a kind, a preset or a file; {suggest(name, [*receivers, *PRESETS])}")


def _from_path(path: Path) -> Any:
    return load(path / "receiver.json" if path.is_dir() else path)
