"""NumPy's .npy and .npz, and raw complex64. Nothing is ever unpickled."""

import shutil
import tempfile
import weakref
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy

from torchbidir.io.atomic import writing
from torchbidir.io.formats.stored import MAX_STREAMED_BYTES, Stored, Variables, check_size, mapped, parsing

_UNPACKED_IN_MEMORY = 16 << 20


def raw_variables(path: Path) -> Variables:
    """List a file of little-endian complex64 samples, as GNU Radio writes them."""
    samples, extra = divmod(path.stat().st_size, 8)
    if extra:
        raise ValueError("it is cut short or not raw complex64: its size is not a multiple of 8 bytes")
    return {"received": partial(mapped, path, 0, (samples,), np.dtype("<c8"))}


def npy_variables(path: Path) -> Variables:
    """List the one array of a .npy file."""
    with path.open("rb") as file:
        header = _read_header(file)
        return {"received": partial(mapped, path, file.tell(), *header)}


def npz_variables(path: Path) -> Variables:
    """List the arrays of a .npz file."""
    with parsing("a .npz file"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.lower().endswith(".npy")]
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
        scratch = _scratch_file(member)
        with parsing("a .npz file"):
            shutil.copyfileobj(packed, scratch)
            scratch.flush()
    stored = mapped(scratch, 0, shape, dtype, order)
    weakref.finalize(stored.read, scratch.close)
    return stored


def _scratch_file(member: zipfile.ZipInfo) -> IO[bytes]:
    folder = tempfile.gettempdir()
    with writing(f"{member.filename}, unpacked, to {folder}"):
        if shutil.disk_usage(folder).free < member.file_size:
            raise OSError("there is no room; set TMPDIR to another folder, or save the array as .npy")
        return tempfile.TemporaryFile()


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, Literal["C", "F"]]:
    with parsing("a NumPy array"):
        major, _ = npy.read_magic(file)
        shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which could run code; save plain arrays with "
            "numpy.savez(file, received=..., signature=...)"
        )
    return shape, dtype, "F" if fortran else "C"
