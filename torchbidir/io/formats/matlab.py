"""MATLAB's .mat, of any version.

Versions 5 to 7 are walked here. SciPy crashes on a damaged part, and unpacks a struct whole, at any size.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchbidir.io.formats.hdf5 import check_class, hdf5_variables
from torchbidir.io.formats.stored import (
    MAX_LOADED_BYTES,
    MAX_MEMBERS,
    MAX_NESTING,
    Stored,
    Variables,
    check_members,
    check_size,
    join,
    parsing,
)

_KIND = "a .mat file"
_COMPRESSED, _COMPLEX, _LOGICAL = 15, 0x800, 0x200
_PART_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = {1: "cell", 2: "struct", 4: "char", 5: "sparse", 6: "double", 7: "single"} | dict(
    enumerate((f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")), 8)
)
_HEAD_BYTES = 1024


def mat_variables(path: Path) -> Variables:
    """List the arrays of a .mat file, with those in structs and cells as `sim.rx`, `sim(2).rx` or `rx{2}`."""
    with parsing(_KIND):
        if h5py.is_hdf5(path):
            return hdf5_variables(path)
        with path.open("rb") as file:
            header = file.read(128)
        if 0 in header[:4]:
            return {name: partial(_load_version_4, path, name, kind) for name, _, kind in whosmat(path)}
        found = list(islice(_list(path, {b"IM": "<", b"MI": ">"}[header[126:]]), MAX_MEMBERS + 1))
    check_members(len(found))
    return {name: partial(_load, variable, name, start) for name, variable, start in found if variable}


def _load_version_4(path: Path, name: str, kind: str) -> Stored:
    check_class(name, kind)
    check_size("the file, which would stream if saved with -v7.3,", path.stat().st_size, MAX_LOADED_BYTES)
    with parsing(_KIND):
        array = loadmat(path, variable_names=[name])[name]
    # Every number of this version is a double, however it is stored.
    return Stored.of(array.astype(np.result_type(array, np.float32)))


@dataclass
class _Variable:
    """One of a file's own variables, which is compressed as a whole."""

    path: Path
    order: str
    position: int

    def read(self, most: int) -> memoryview:
        """Return its first bytes, unpacked."""
        with self.path.open("rb") as file:
            file.seek(self.position)
            tag = file.read(8)
            kind, length = struct.unpack(self.order + "II", tag)
            if kind != _COMPRESSED:
                return memoryview(tag + file.read(min(length, most)))
            return memoryview(zlib.decompressobj().decompress(file.read(min(length, 2 * most + 4096)), most))

    @cached_property
    def size(self) -> int:
        return 8 + struct.unpack_from(self.order + "I", self.read(8), 4)[0]

    @cached_property
    def content(self) -> memoryview:
        # Asking for more than there is makes zlib reach its checksum.
        content = self.read(self.size + 8)
        if len(content) == self.size + 8:
            raise ValueError("a variable is longer than it says")
        return content


class _Matrix:
    """An array's header, and a cursor over the parts after it."""

    def __init__(self, content: memoryview, order: str, start: int) -> None:
        self.content, self.order, self.position = content, order, start + 8
        self.kind, self.flags, self.shape, self.name = "double", 0, (0, 0), ""
        if struct.unpack_from(order + "I", content, start + 4)[0]:
            self.flags = int(self.numbers()[0])
            self.kind = "logical" if self.flags & _LOGICAL else _CLASSES.get(self.flags & 0xFF, "object")
            self.kind = "sparse" if self.flags & 0xFF == 5 else self.kind
            # Tables, strings and the like have no shape before their name.
            self.shape = (1, 1) if self.flags & 0xFF == 17 else tuple(self.numbers().tolist())
            self.name = bytes(self.part()[1]).decode("latin-1")

    def part(self) -> tuple[int, memoryview]:
        kind, length = struct.unpack_from(self.order + "II", self.content, self.position)
        start, self.position = self.position + 8, self.position + 8 + (length + 7) // 8 * 8
        if kind >> 16:  # A short part sits inside its tag.
            kind, length, start, self.position = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + length > len(self.content):
            raise ValueError("a part is cut short")
        return kind, self.content[start : start + length]

    def numbers(self) -> np.ndarray:
        kind, content = self.part()
        return np.frombuffer(content, self.order + _PART_TYPES[kind])

    def members(self, name: str) -> Iterator[tuple[str, int]]:
        """Yield the name and position of each member of a cell or a struct."""
        count, fields = math.prod(self.shape), [""]
        if self.kind == "struct":
            width, text = int(self.numbers()[0]), bytes(self.part()[1]).decode("latin-1")
            check_members(len(text) // max(width, 1))
            fields = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), max(width, 1))]
        check_members(count * max(len(fields), 1))
        for number in range(1, count + 1):
            for field in fields:
                index = f"({number})" * (count > 1)
                yield f"{name}{index}.{field}" if field else f"{name}{{{number}}}", self.position
                self.part()


def _list(path: Path, order: str) -> Iterator[tuple[str, _Variable | None, int]]:
    position, end = 128, path.stat().st_size
    while position < end:
        variable = _Variable(path, order, position)
        head = _Matrix(variable.read(_HEAD_BYTES), order, 0)
        if head.kind in ("cell", "struct") and variable.size <= MAX_LOADED_BYTES:
            # What is unpacked for the list is let go: most of a saved workspace is never wanted.
            for name, start in _walk(variable.read(variable.size), order, head.name, 0, 0):
                yield name, None if start is None else variable, start or 0
        else:
            yield head.name, variable if head.name else None, 0
        with path.open("rb") as file:
            file.seek(position + 4)
            position += 8 + struct.unpack(order + "I", file.read(4))[0]


def _walk(
    content: memoryview, order: str, name: str, start: int, depth: int
) -> Iterator[tuple[str, int | None]]:
    """Yield each array and its position. A cell or a struct has None, and counts towards the limit."""
    matrix = _Matrix(content, order, start)
    is_container = matrix.kind in ("cell", "struct")
    yield name, None if is_container else start
    if is_container and depth < MAX_NESTING:
        for inner, position in matrix.members(name):
            yield from _walk(content, order, inner, position, depth + 1)


def _load(variable: _Variable, name: str, start: int) -> Stored:
    too_large = f"{name}, which would stream if saved with -v7.3,"
    with parsing(_KIND):
        check_size(too_large, variable.size, MAX_LOADED_BYTES)
        head = _Matrix(variable.content if start else variable.read(_HEAD_BYTES), variable.order, start)
        check_class(name, head.kind)
        check_size(too_large, 16 * math.prod(head.shape), MAX_LOADED_BYTES)
        if 0 in head.shape:
            return Stored.of(np.empty(head.shape))
        if not start and variable.size > 16 * math.prod(head.shape) + _HEAD_BYTES:
            raise ValueError(f"{name} is larger than its shape")
        matrix = _Matrix(variable.content, variable.order, start)
        # MATLAB stores whole doubles in the narrowest integers that hold them, so the class is what counts.
        dtype = np.dtype("bool" if matrix.kind == "logical" else matrix.kind)
        parts = [
            matrix.numbers().reshape(matrix.shape, order="F")
            for _ in range(2 if matrix.flags & _COMPLEX else 1)
        ]
    if len(parts) == 1:
        return Stored(matrix.shape, dtype, parts[0].__getitem__)
    pair = np.dtype([("real", dtype), ("imag", dtype)])
    return Stored(matrix.shape, pair, lambda index: join(parts[0][index], parts[1][index]))
