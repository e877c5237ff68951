"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import weakref
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy

from torchbidir.io.formats.archives import unpack, zip_members
from torchbidir.io.formats.stored import MAX_STREAMED_BYTES, Stored, Variables, check_size, mapped, parsing

_UNPACKED_IN_MEMORY = 16 << 20
_LARGEST_HEADER = 1 << 14


def npy_variables(path: Path) -> Variables:
    """List the one array of a .npy file."""
    with path.open("rb") as file:
        header = _read_header(file)
        return {"received": partial(mapped, path, file.tell(), *header)}


def npz_variables(path: Path) -> Variables:
    """List the arrays of a .npz file."""
    with parsing("a .npz file"), zipfile.ZipFile(path) as archive:
        members = [member for member in zip_members(archive) if member.filename.lower().endswith(".npy")]
    return {member.filename[:-4]: partial(_unpack, path, member) for member in members}


def _unpack(path: Path, member: zipfile.ZipInfo) -> Stored:
    """Unpack an array, which also verifies its checksum. A large one goes to a temporary file."""
    check_size(member.filename, member.file_size, MAX_STREAMED_BYTES)
    with parsing("a .npz file"), zipfile.ZipFile(path) as archive:
        packed = archive.open(member)
    with packed:
        shape, dtype, order = _read_header(packed)
        if member.file_size <= _UNPACKED_IN_MEMORY:
            with parsing("a .npz file"):
                content = packed.read(_UNPACKED_IN_MEMORY)
                return Stored.of(np.frombuffer(content, dtype).reshape(shape, order=order))
        with parsing("a .npz file"):
            scratch = unpack(packed, member.filename, member.file_size)
    stored = mapped(scratch, 0, shape, dtype, order)
    weakref.finalize(stored.read, scratch.close)
    return stored


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, Literal["C", "F"]]:
    with parsing("a NumPy array"):
        # NumPy would read a header of any length that the file claims.
        start = io.BytesIO(file.read(_LARGEST_HEADER))
        major, _ = npy.read_magic(start)
        shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(
            start
        )
        file.seek(start.tell())
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which could run code; save plain arrays with "
            "numpy.savez(file, received=..., signature=...)"
        )
    return shape, dtype, "F" if fortran else "C"
