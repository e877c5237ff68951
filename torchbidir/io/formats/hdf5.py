"""HDF5: plain, MATLAB's version 7.3 and Octave's. The last two write their axes in reverse."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchbidir.io.formats.stored import (
    MAX_LOADED_BYTES,
    MAX_MEMBERS,
    MAX_NESTING,
    MAX_STREAMED_BYTES,
    Index,
    Refusal,
    Stored,
    Variables,
    check_members,
    check_size,
    parsing,
)

NUMERIC_CLASSES = {"double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_KIND = "an HDF5 or .mat file"

Route = tuple[Any, ...]
"""The way to an item: names of members, and the references that cells hold."""


def hdf5_variables(path: Path) -> Variables:
    """List the datasets, with a dot after the name of each group or struct."""
    with parsing(_KIND), h5py.File(path, "r", locking=False) as file:
        found = list(islice(_walk(file, file, "", (), False), MAX_MEMBERS + 1))
    check_members(len(found))
    return {name: partial(_open, path, name, route, by_octave) for name, route, by_octave in found if route}


def check_class(name: str, kind: str) -> None:
    """Refuse a MATLAB class other than those of full arrays of numbers."""
    if kind not in NUMERIC_CLASSES:
        fix = {"sparse": f"full({name})", "char": f"{name} - '0'"}.get(
            kind, f"double({name}), or table2array({name})"
        )
        raise Refusal(f"{name} must be a full array of numbers, but its class is {kind}; save {fix}")


def _walk(
    file: h5py.File, item: Any, name: str, route: Route, by_octave: bool
) -> Iterator[tuple[str, Route, bool]]:
    """Yield every array. A group yields an empty route, so that it counts towards the limit."""
    if len(route) > 2 * MAX_NESTING:
        return
    if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
        yield name, (), by_octave
        wraps = "OCTAVE_NEW_FORMAT" in item.attrs and "value" in item
        for key in ["value"] if wraps else item:
            if key.startswith("#") or (by_octave and key == "dims"):
                continue
            inner = name if wraps else f"{name}.{key}".removeprefix(".")
            if by_octave and key[0] == "_" and key[1:].isdigit():
                inner = f"{name}{{{int(key[1:]) + 1}}}"
            # A link is listed but not followed: it may lead to another file.
            member = item[key] if isinstance(item.get(key, getlink=True), h5py.HardLink) else None
            yield from _walk(file, member, inner, (*route, key), by_octave or wraps)
    elif isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        check_members(item.size)
        _check_storage(item, name)
        struct, _, field = name.rpartition(".")
        is_cell = _class_of(item) == "cell" or not struct
        for number, reference in enumerate(np.ravel(item[()]), 1):
            inner = f"{name}{{{number}}}" if is_cell else f"{struct}({number}).{field}"
            if reference:
                yield from _walk(file, file[reference], inner, (*route, reference), by_octave)
    else:
        yield name, route, by_octave


def _follow(file: h5py.File, route: Route, name: str) -> Any:
    item = file
    for step in route:
        if isinstance(step, str) and not isinstance(item.get(step, getlink=True), h5py.HardLink):
            raise Refusal(f"{name} is a link; name the dataset that it leads to")
        item = item[step] if isinstance(step, str) else file[step]
    return item


def _open(path: Path, name: str, route: Route, by_octave: bool) -> Stored:
    with parsing(_KIND), h5py.File(path, "r", locking=False) as file:
        item = _follow(file, route, name)
        kind = _class_of(item) if isinstance(item, h5py.Dataset) else "sparse"
        check_class(name, kind or "double")
        _check_storage(item, name)
        reverse = by_octave or kind is not None
        # MATLAB and Octave write an empty array as a list of its sizes.
        empty = "MATLAB_empty" in item.attrs or "OCTAVE_EMPTY_MATRIX" in item.attrs or item.shape is None
        shape, dtype = (0,) if empty else item.shape[:: -1 if reverse else 1], item.dtype
    check_size(name, math.prod(shape) * dtype.itemsize, MAX_STREAMED_BYTES)
    if 0 in shape:
        return Stored.of(np.empty(shape))

    def read(index: Index) -> np.ndarray:
        with parsing(_KIND), h5py.File(path, "r", locking=False) as file:
            dataset = _follow(file, route, name)
            return np.asarray(dataset[index[::-1]]).T if reverse else np.asarray(dataset[index])

    return Stored(shape, np.dtype(bool) if kind == "logical" else dtype, read)


def _check_storage(dataset: h5py.Dataset, name: str) -> None:
    if dataset.external or dataset.is_virtual:
        raise Refusal(f"{name} is kept in another file")
    check_size(
        f"a chunk of {name}", math.prod(dataset.chunks or ()) * dataset.dtype.itemsize, MAX_LOADED_BYTES
    )


def _class_of(dataset: h5py.Dataset) -> str | None:
    # MATLAB writes text of a fixed length. HDF5 can crash or hang on damaged text of any other kind.
    if "MATLAB_class" not in dataset.attrs:
        return None
    is_fixed = dataset.attrs.get_id("MATLAB_class").dtype.kind == "S"
    return dataset.attrs["MATLAB_class"].decode() if is_fixed else "double"
