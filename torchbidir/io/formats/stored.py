"""An array that is still in its file, and the limits on its size."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

import numpy as np

from torchbidir.io.atomic import WriteError

MAX_LOADED_BYTES = 2 << 30
MAX_STREAMED_BYTES = 256 << 30
MAX_MEMBERS = 100_000
MAX_NESTING = 8

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    """The shape and type of an array, and a function that reads a slice of it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    axes: str | None = None
    """What the axes mean, where the format says so."""
    lengths: tuple[int, ...] | None = None
    """The samples in each stream, where they differ. The shorter ones read as zeros to the end."""
    stacked: bool = False
    """Whether the first axis runs over the members of a cell array or a list."""
    is_raw: bool = False
    """Whether the type of the samples comes from the user or the file's name, and so may be wrong."""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        """Wrap an array that is already in memory."""
        return cls(array.shape, array.dtype, array.__getitem__)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether each element has two parts. Integers and MATLAB's HDF5 keep them as two fields."""
        return self.dtype.kind == "c" or self.dtype.names is not None

    @property
    def midpoint(self) -> int:
        """The value that stands for silence: half of the range of unsigned samples, and else 0."""
        part = self.dtype[0] if self.dtype.names else self.dtype
        return 1 << (8 * part.itemsize - 1) if part.kind == "u" else 0

    def check_numeric(self, name: str) -> None:
        """Refuse text, objects and records other than a real and an imaginary part."""
        fields = self.dtype.names or ()
        parts = [self.dtype[field] for field in fields] if len(fields) == 2 else [self.dtype]
        if any(part.kind not in "biufc" for part in parts):
            raise ValueError(f"{name} must hold numbers, but its type is {self.dtype}")

    def numbers(self, index: Index) -> np.ndarray:
        """Read a slice in double precision, whatever its width and byte order."""
        block = self.read(index)
        with np.errstate(all="ignore"):
            if fields := block.dtype.names:
                real, imaginary = fields[::-1] if fields[0].lower().startswith(("im", "q")) else fields
                return join(block[real], block[imaginary])
            return np.array(block, np.complex128 if self.is_complex else np.float64)


Variables = dict[str, Callable[[], Stored]]
"""The arrays of a file by name. Each is opened only if it is wanted."""


def join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return real + j·imaginary."""
    joined = np.array(real, np.complex128)
    joined.imag = imaginary
    return joined


def mapped(
    file: Path | IO[bytes],
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Literal["C", "F"] = "C",
) -> Stored:
    """Return the array that lies at `offset` in a file."""
    needed = math.prod(shape) * dtype.itemsize
    present = os.stat(file if isinstance(file, Path) else file.fileno()).st_size - offset
    if present < needed:
        raise ValueError(f"it is cut short: {max(present, 0):,} of {needed:,} bytes are there")
    if not needed:
        return Stored.of(np.empty(shape, dtype))
    # Each read maps the file afresh, so that the pages read before do not stay in this process.
    return Stored(shape, dtype, lambda index: np.memmap(file, dtype, "r", offset, shape, order)[index])


def cut_into_blocks(packets: int, symbols: int, group: int, length: int) -> Iterator[tuple[slice, slice]]:
    """Cover [B,T] in storage order: by `group` whole packets, or by `length` symbols of a longer one."""
    group = max(group, 1) if symbols <= length else 1
    for first in range(0, packets, group):
        for start in range(0, symbols, length):
            yield slice(first, min(first + group, packets)), slice(start, min(start + length, symbols))


class Refusal(ValueError):
    """A file that is sound, but past a limit or of a kind that is not read. `parsing` lets it through."""


def check_members(count: int) -> None:
    """Refuse a file of too many arrays, or an archive of too many files."""
    if count > MAX_MEMBERS:
        raise Refusal(f"it has more members than the limit of {MAX_MEMBERS:,}; save the recording alone")


def check_size(name: str, size: int, limit: int) -> None:
    """Refuse `size` bytes if they are past the limit."""
    if size > limit:
        raise Refusal(f"{name} takes {size / 2**30:,.1f} GiB, more than the limit of {limit >> 30} GiB")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report whatever another library raises on a damaged file, which may be of any class."""
    try:
        yield
    except (Refusal, WriteError):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise ValueError(f"it is damaged, cut short or not {kind} ({cause:.120})") from error
