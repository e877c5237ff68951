"""Write a recording's decisions as .npz, .mat or CSV, and draw them, in constant memory."""

import zipfile
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib import format as npy

from torchbidir.io.atomic import atomic_write
from torchbidir.io.formats.stored import Stored, cut_into_blocks
from torchbidir.io.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLOCK_SYMBOLS = 1 << 16
LARGEST_MAT5 = 1 << 23
"""SciPy writes a .mat from memory, so more bits than this go to version 7.3."""

_PLOTTED_SYMBOLS = 5000


def write_npz(path: Path, decisions: Stored, batched: bool) -> None:
    """Write `soft` and `data` from `decisions` [B,T,...], without the axis B unless `batched`."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name in "soft", "data":
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shape = decisions.shape if batched else decisions.shape[1:]
                npy.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": shape})
                for _, block in _blocks(decisions):
                    member.write(block[name].astype("<f4").tobytes())


def write_mat(path: Path, decisions: Stored, batched: bool) -> None:
    """Write as `write_npz` does; MATLAB sees one packet as a row."""
    import h5py
    from scipy.io import savemat

    with atomic_write(path) as file:
        if decisions.size <= LARGEST_MAT5:
            whole = decisions.read((slice(None),))[slice(None) if batched else 0]
            savemat(file, {name: np.array(whole[name], np.float32) for name in ("soft", "data")})
            return
        drop = not batched and len(decisions.shape) == 3
        with h5py.File(file, "w", userblock_size=512) as container:
            for name in "soft", "data":
                dataset = container.create_dataset(name, decisions.shape[drop:][::-1], "<f4")
                dataset.attrs["MATLAB_class"] = np.bytes_("single")
                for index, block in _blocks(decisions):
                    dataset[(..., *index[drop:][::-1])] = (block[name][0] if drop else block[name]).T
        file.seek(0)
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")


def write_table(path: Path, decisions: Stored, batched: bool) -> None:
    """Write a row for each bit. Packets and symbols count from 0."""

    def rows() -> Iterator[dict[str, Any]]:
        names = ("packet", "symbol", "bit")
        for index, block in _blocks(decisions):
            places = product(*(range(cut.start, cut.stop) for cut in index), *map(range, block.shape[2:]))
            for place, soft, data in zip(places, block["soft"].flat, block["data"].flat, strict=True):
                yield {**dict(zip(names, place, strict=False)), "soft": soft, "data": data}

    write_csv(path, rows())


WRITERS: dict[str, Callable[[Path, Stored, bool], None]] = {
    ".npz": write_npz,
    ".mat": write_mat,
    ".csv": write_table,
}


def count_failed(decisions: Stored) -> int:
    """Count the packets that have a soft value which is not finite."""
    failed = np.zeros(decisions.shape[0], bool)
    for (packets, _), block in _blocks(decisions):
        failed[packets] |= ~np.isfinite(block["soft"]).reshape(len(block), -1).all(1)
    return int(failed.sum())


def draw(decisions: Stored, title: str) -> "Figure":
    """Draw the first packet's soft outputs against time, thinned if it is long, and their histogram."""
    from torchbidir.io.plots import new_figure, plain

    length = decisions.shape[1]
    stretches = []
    step = -(-length // _PLOTTED_SYMBOLS)
    for (packets, symbols), block in _blocks(decisions):
        if packets.start:
            break
        stretches.append(block["soft"][0, -symbols.start % step :: step].copy())
    soft = np.concatenate(stretches)
    figure, (trace, histogram) = new_figure(1, 2, sharey=True, width_ratios=[4, 1])
    trace.plot(np.arange(0, length, step), soft, ".", markersize=3)
    trace.set(xlabel="symbol" if step == 1 else f"symbol (one in {step} is shown)", ylabel="soft output")
    trace.set_title(plain(title) + (", packet 0" if decisions.shape[0] > 1 else ""))
    histogram.hist(soft[np.isfinite(soft)].astype(float), bins=60, orientation="horizontal")
    histogram.set_xlabel("count")
    for axes in trace, histogram:
        axes.axhline(0, color="black", linewidth=0.8)
    return figure


def _blocks(decisions: Stored) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    packets, symbols, *_ = decisions.shape
    for index in cut_into_blocks(packets, symbols, BLOCK_SYMBOLS // symbols, BLOCK_SYMBOLS):
        yield index, decisions.read(index)
