"""MATLAB's .mat: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import io
import math
import struct
import zlib
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchbidir.io.formats.stored import (
    MAX_LOADED_BYTES,
    MAX_STREAMED_BYTES,
    Index,
    Stored,
    Variables,
    check_size,
    parsing,
)

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", *_INTEGERS}
_KIND = "a .mat file of version 5 or later"
_COMPRESSED, _COMPLEX = 15, 0x800
_PART_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def mat_variables(path: Path) -> Variables:
    """List the variables of a .mat file of any version."""
    with parsing(_KIND):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                return {name: partial(_open_hdf5, path, name) for name in file if not name.startswith("#")}
        return {name: partial(_load, path, name, shape, kind) for name, shape, kind in whosmat(path)}


def _load(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Stored:
    _check_class(name, kind)
    size = 16 * math.prod(shape)
    check_size(f"{name}, which would stream if saved with -v7.3,", size, MAX_LOADED_BYTES)
    with parsing(_KIND):
        array = loadmat(_isolate(path, name, size), variable_names=[name])[name]
        return Stored.of(array.astype(bool) if kind == "logical" else array)


def _isolate(path: Path, name: str, size: int) -> io.BytesIO:
    """Return a file of one variable whose parts have been checked: SciPy crashes on a damaged one."""
    with path.open("rb") as file:
        header = file.read(128)
        order = {b"IM": "<", b"MI": ">"}[header[-2:]]
        for listed, *_ in whosmat(path):
            start = file.tell()
            kind, length = struct.unpack(order + "II", file.read(8))
            if listed == name:
                break
            file.seek(length, io.SEEK_CUR)
        limit = 2 * size + 4096
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(file.read(min(length, limit)), limit)
        else:
            file.seek(start)
            element = file.read(8 + min(length, limit))
    (flags,) = struct.unpack_from(order + "I", element, 16)
    position = 8
    for _ in range(5 if flags & _COMPLEX else 4):  # Flags, shape, name, real part, imaginary part.
        kind, length = struct.unpack_from(order + "II", element, position)
        position += 8 if kind >> 16 else 8 + (length + 7) // 8 * 8  # A short part sits inside its tag.
        if kind & 0xFFFF not in _PART_TYPES or position > len(element) + 7:
            raise ValueError(f"a part of {name} is broken")
    return io.BytesIO(header + element)


def _open_hdf5(path: Path, name: str) -> Stored:
    with parsing(_KIND), h5py.File(path, "r", locking=False) as file:
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        item = file[name]
        is_array = isinstance(item, h5py.Dataset)
        kind = _class_of(item) if is_array else "struct"
        if is_array:
            if item.external or item.is_virtual:
                raise ValueError(f"{name} is kept in another file")
            # MATLAB writes its axes in reverse, and an empty array as a list of its sizes.
            shape = (0,) if "MATLAB_empty" in item.attrs else item.shape[::-1]
            dtype, chunk = item.dtype, item.chunks or ()
    _check_class(name, kind)
    check_size(name, math.prod(shape) * dtype.itemsize, MAX_STREAMED_BYTES)
    check_size(f"a chunk of {name}", math.prod(chunk) * dtype.itemsize, MAX_LOADED_BYTES)
    if 0 in shape:
        return Stored.of(np.empty(shape))
    return Stored(shape, np.dtype(bool) if kind == "logical" else dtype, partial(_read_hdf5, path, name))


def _class_of(dataset: h5py.Dataset) -> str:
    # MATLAB writes text of a fixed length. HDF5 can crash or hang on damaged text of any other kind.
    if "MATLAB_class" in dataset.attrs and dataset.attrs.get_id("MATLAB_class").dtype.kind == "S":
        return dataset.attrs["MATLAB_class"].decode()
    return "double"


def _read_hdf5(path: Path, name: str, index: Index) -> np.ndarray:
    with parsing(_KIND), h5py.File(path, "r", locking=False) as file:
        return np.asarray(file[name][index[::-1]]).T


def _check_class(name: str, kind: str) -> None:
    if kind not in _NUMERIC:
        fix = f"; save its fields with save(file, '-struct', '{name}')" if kind == "struct" else ""
        raise ValueError(f"{name} must be a full array of numbers, but its class is {kind}{fix}")
