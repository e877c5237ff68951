"""Users' recordings, read as packets."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbidir import checks
from torchbidir.io.atomic import PathLike
from torchbidir.io.formats.stored import MAX_LOADED_BYTES, Variables, check_size, cut_into_blocks
from torchbidir.io.layout import MAX_CHIPS, Layout, find_layout
from torchbidir.io.settings import naming
from torchbidir.io.variables import list_variables, load_companion, open_main

BLOCK_SAMPLES = 1 << 20
_SAFE_EXPONENT = 16


def read_recording(
    path: PathLike,
    *,
    variable: str | None = None,
    signature: Any = None,
    pilots: Any = None,
    chips: int | None = None,
    offset: int = 0,
    axes: str | None = None,
    pilot_zero: int | None = None,
    allow_nonfinite: bool = False,
    dtype: torch.dtype = torch.complex64,
) -> "Recording":
    """Open a recording at chip rate: .npz, .npy, .mat, SigMF or raw complex64.

    The keywords are the flags of `torchbidir detect`, and errors name them as flags.

    Args:
        path: The file. It is checked from end to end, but its samples stay on disk until they are used.
        variable: The array of samples, if it is not called `received`.
        signature: A variable's name, another file, an array, or "none". By default the variable
            `signature`, if there is one.
        pilots: The first symbols b of each packet, given in the same ways.
        chips: M, to cut a stream into symbols or to tell the axes apart. By default the signature's length.
        offset: The chips of a stream that come before its first symbol.
        axes: The order of the stored axes where it is ambiguous, such as "MT" or "BTM2": B packets,
            T symbols, M chips, C an uncut stream, 2 real and imaginary parts.
        pilot_zero: For pilots stored as bits, the symbol that 0 stands for, +1 or −1.
        allow_nonfinite: List packets with NaN or infinity in `nonfinite`, instead of refusing the file.
        dtype: `torch.complex64` or `torch.complex128`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/r.npz", received=np.ones((16, 100), complex), signature=np.ones(16))
        ...     read_recording(f"{folder}/r.npz").received.shape
        torch.Size([1, 100, 16])
    """
    chips = None if chips is None else checks.integer("chips", chips, 1, MAX_CHIPS)
    checks.integer("offset", offset, 0)
    if pilot_zero not in (None, 1, -1):
        raise ValueError(f"pilot_zero must be +1 or -1, got {pilot_zero!r}")
    if dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
    path = Path(path).expanduser()
    with naming(path):
        variables = list_variables(path)
        stored = open_main(variables, "received", "--variable", variable)
        signature = load_companion(variables, "signature", signature)
        pilots = load_companion(variables, "pilots", pilots)
        layout = find_layout(stored, axes, chips, offset, signature, pilots)
        recording = Recording(path, variables, layout, signature, pilots, pilot_zero, dtype)
        if recording.nonfinite and not allow_nonfinite:
            raise ValueError(
                f"{recording.describe_nonfinite()}; pass --allow-nonfinite to go on all the same"
            )
    return recording


class Recording:
    """Packets in a file, from `read_recording`.

    A packet whose amplitude is beyond 2^±16 is scaled by a power of two, which changes no decision.

    Attributes:
        shape: (B, T, M).
        batched: Whether the file has an axis of packets.
        signature: [B,M], or None.
        pilots: [B,P], ±1 or complex of unit modulus, or None.
        nonfinite: {packet: (symbol, chip)}, the first NaN or infinity of each packet that has one.
    """

    def __init__(
        self,
        path: Path,
        variables: Variables,
        layout: Layout,
        signature: np.ndarray | None,
        pilots: np.ndarray | None,
        pilot_zero: int | None,
        dtype: torch.dtype,
    ) -> None:
        self.path, self.shape, self.batched = path, layout.shape, "B" in layout.axes
        self._variables, self._layout, self._pilot_zero, self._dtype = variables, layout, pilot_zero, dtype
        check_size("the list of packets", 16 * self.shape[0], MAX_LOADED_BYTES)
        self.signature = None if signature is None else self._as_signature(signature)
        self.pilots = None if pilots is None else self._as_symbols("pilots", pilots)
        self.nonfinite: dict[int, tuple[int, int]] = {}
        self._exponents = self._survey()

    @cached_property
    def received(self) -> Tensor:
        """All the samples, [B,T,M]. Use `blocks` for a recording that is too long to hold."""
        with naming(self.path):
            size = self._dtype.itemsize * torch.Size(self.shape).numel()
            check_size("received, which blocks() would stream,", size, MAX_LOADED_BYTES)
        received = torch.empty(self.shape, dtype=self._dtype)
        for packets, symbols, block in self.blocks():
            received[packets, symbols] = block
        return received

    @cached_property
    def symbols(self) -> Tensor | None:
        """The known symbols b, [B,P]: the variable `symbols` if there is one, and else the pilots."""
        with naming(self.path):
            values = load_companion(self._variables, "symbols", None)
            return self.pilots if values is None else self._as_symbols("symbols", values)

    def blocks(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield (packets, symbols, samples [b,t,M]) in order, in constant memory.

        A block holds several whole packets, or a stretch of one.
        """
        for packets, symbols in self._slices():
            with naming(self.path):
                block = np.ascontiguousarray(self._layout.read(packets, symbols))
            with np.errstate(all="ignore"):
                parts = np.ldexp(block.view(np.float64), -self._exponents[packets, None, None])
            yield packets, symbols, torch.from_numpy(parts.view(np.complex128)).to(self._dtype)

    def describe_nonfinite(self) -> str:
        """Word where the first NaN or infinity is, and how many packets have one."""
        packet, (symbol, chip) = next(iter(self.nonfinite.items()))
        return (
            f"received holds NaN or infinity in {len(self.nonfinite)} of {self.shape[0]} packets, first at "
            f"packet {packet}, symbol {symbol}, chip {chip}, counting from 0"
        )

    def _slices(self) -> Iterator[tuple[slice, slice]]:
        packets, symbols, chips = self.shape
        # A receiver may keep M² numbers for each packet.
        group = BLOCK_SAMPLES // (max(symbols, chips) * chips)
        return cut_into_blocks(packets, symbols, group, BLOCK_SAMPLES // chips)

    def _survey(self) -> np.ndarray:
        """Find the values that are not finite, and return the power of two to take out of each packet."""
        total, count = np.zeros((2, self.shape[0]))
        for packets, symbols in self._slices():
            block = self._layout.read(packets, symbols)
            peaks = np.maximum(abs(block.real), abs(block.imag)).max(-1)
            finite = np.isfinite(peaks)
            for row in np.flatnonzero(~finite.all(1)).tolist():
                symbol = int(finite[row].argmin())
                chip = int(np.isfinite(block[row, symbol]).argmin())
                self.nonfinite.setdefault(packets.start + row, (symbols.start + symbol, chip))
            # The mean exponent is moved neither by silence nor by one wild sample.
            heard = finite & (peaks > 0)
            total[packets] += np.frexp(np.where(heard, peaks, 0))[1].sum(1)
            count[packets] += heard.sum(1)
        exponents = (total / count.clip(1)).round().astype(np.int32)
        return np.where(abs(exponents) > _SAFE_EXPONENT, exponents, 0)

    def _as_signature(self, values: np.ndarray) -> Tensor:
        rows = self._rows("signature", values, "M").astype(complex)
        peaks = abs(rows).max(1, keepdims=True)
        if not peaks.all():
            raise ValueError("the signature is all zeros; pass --signature none to go without it")
        if np.isin(rows, (0, 1)).all() and not rows.all() and rows.sum(1).min() > 1:
            raise ValueError("the signature is 0 and 1; store it as 1 - 2*code, or as 2*code if 0 means off")
        extreme = abs(np.log2(peaks)) > _SAFE_EXPONENT
        return torch.tensor(np.where(extreme, rows / peaks, rows), dtype=self._dtype).expand(
            self.shape[0], -1
        )

    def _as_symbols(self, name: str, values: np.ndarray) -> Tensor:
        rows = self._rows(name, values, "T")
        rows = rows if np.iscomplex(rows).any() else rows.real
        are_bits = np.isin(rows, (0, 1)).all()
        if are_bits and self._pilot_zero is not None:
            rows = np.where(rows == 0, self._pilot_zero, -self._pilot_zero)
        elif are_bits and (rows.dtype == bool or not rows.all()):
            raise ValueError(
                f"{name} are 0 and 1; say what 0 stands for with --pilot-zero=+1 or --pilot-zero=-1"
            )
        modulus = abs(rows)
        uneven = (modulus == 0) | ~np.isclose(modulus, np.median(modulus), rtol=0.01, atol=0)
        if uneven.any():
            packet, symbol = np.argwhere(uneven)[0]
            raise ValueError(
                f"{name} must be ±1, or complex of one modulus, but symbol {symbol} of packet {packet} is "
                f"{rows[packet, symbol]:.3g}"
            )
        dtype = self._dtype if np.iscomplexobj(rows) else self._dtype.to_real()
        return torch.tensor(rows / modulus, dtype=dtype).expand(self.shape[0], -1)

    def _rows(self, name: str, values: np.ndarray, along: str) -> np.ndarray:
        rows = self._layout.per_packet(values, along)
        if rows is None:
            raise ValueError(f"{name}, {list(values.shape)}, does not fit packets of {list(self.shape)}")
        return np.ascontiguousarray(rows)
