"""SigMF: a .sigmf-meta and .sigmf-data pair, or a .sigmf archive. Each channel is a packet."""

import hashlib
import json
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
from sigmf.sigmffile import SigMFFile, dtype_info

from torchbidir import checks
from torchbidir.io.formats.stored import Index, Stored, Variables, join, mapped, parsing
from torchbidir.io.settings import MAX_BYTES, read_settings, whole

_KIND = "a SigMF recording"


def sigmf_variables(path: Path) -> Variables:
    """List the samples of a SigMF recording, as [chips] or [channels, chips]."""
    find = _find_in_archive if path.suffix.lower() == ".sigmf" else _find_pair
    metadata, data, start, whole_size = find(path)
    with parsing(_KIND):
        recording = SigMFFile(metadata)
        fields = recording.get_global_info()
        first, *later = [_count(capture, "core:header_bytes", 0) for capture in recording.get_captures()] or [
            0
        ]
        size = whole_size - first - _count(fields, "core:trailing_bytes", 0)
        form, channels = dtype_info(fields["core:datatype"]), _count(fields, "core:num_channels", 1)
        if size < 0 or size % (form["sample_size"] * channels):
            raise ValueError("the data is not a whole number of samples")
        if fields.get("core:sha512") and fields["core:sha512"].lower() != _sha512(data, start, whole_size):
            raise ValueError("the data's hash does not match core:sha512")
        shape = (size // (form["sample_size"] * channels), channels)
        samples = mapped(data, start + first, shape, form["sample_dtype"])
    if any(later):
        raise ValueError("its captures have headers between them; save each capture as its own recording")
    zero = 2.0 ** (8 * form["component_size"] - 1) if form["is_unsigned"] else 0.0

    def read(index: Index) -> np.ndarray:
        block = samples.numbers((index[-1], index[0] if channels > 1 else slice(None))).T
        block = join(block.real - zero, block.imag - zero * samples.is_complex)
        return block if channels > 1 else block[0]

    axes = "BC" if channels > 1 else "C"
    stored = Stored(shape[::-1][-len(axes) :], np.dtype(np.complex128), read, axes)
    return {"received": lambda: stored}


def _count(fields: dict[str, Any], key: str, least: int) -> int:
    return checks.integer(key, whole(fields.get(key, least)), least)


def _sha512(path: Path, start: int, size: int) -> str:
    digest, step = hashlib.sha512(), 1 << 20
    with path.open("rb") as file:
        file.seek(start)
        for done in range(0, size, step):
            digest.update(file.read(min(step, size - done)))
    return digest.hexdigest()


def _find_pair(path: Path) -> tuple[dict[str, Any], Path, int, int]:
    metadata = read_settings(_sibling(path, ".sigmf-meta"))
    with parsing(_KIND):
        name = metadata["global"].get("core:dataset")
        data = path.with_name(name) if name else None
    data = data or _sibling(path, ".sigmf-data")
    return metadata, data, 0, data.stat().st_size


def _sibling(path: Path, suffix: str) -> Path:
    """Return the file of the same stem with `suffix` in any letter case."""
    matches = (file for file in path.parent.iterdir() if file.stem == path.stem)
    return next((file for file in matches if file.suffix.lower() == suffix), path.with_suffix(suffix))


def _find_in_archive(path: Path) -> tuple[dict[str, Any], Path, int, int]:
    with parsing("an uncompressed archive of one SigMF recording"), tarfile.open(path, "r:") as archive:
        files = [
            member for member in archive if member.isfile() and not Path(member.name).name.startswith(".")
        ]
        (meta,) = (file for file in files if file.name.lower().endswith(".sigmf-meta"))
        (data,) = (file for file in files if file.name.lower().endswith(".sigmf-data"))
        text = archive.extractfile(meta)
        assert text is not None
        return json.loads(text.read(MAX_BYTES)), path, data.offset_data, data.size
