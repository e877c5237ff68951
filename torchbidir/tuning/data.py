"""The packets of a run, simulated or recorded. Each batch depends on the seed and its own number alone."""

import dataclasses
import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbidir.io.formats.stored import check_size
from torchbidir.io.recordings import Recording
from torchbidir.links import Channel, Link
from torchbidir.tuning.settings import MAX_CONDITIONS, STANDARD_SYMBOLS, Settings

MAX_BATCH_BYTES = 1 << 34
_SPLITS = ("train", "validation", "test")
_SAMPLES_COUNTED_AT_ONCE = 1 << 22


class Condition(NamedTuple):
    """Where a receiver is tried. Of recorded packets neither is known."""

    fading_rate: float | None = None
    snr_db: float | None = None

    def __str__(self) -> str:
        return "recorded" if self.fading_rate is None else f"rate {self.fading_rate:g}, {self.snr_db:g} dB"


class Batch(NamedTuple):
    """As `Packets`, with as many of each condition, one condition after another."""

    received: Tensor
    symbols: Tensor
    data: Tensor
    signature: Tensor | None
    channel: Channel | None


class Data:
    """Packets in three separate splits.

    Attributes:
        sizes: The packets of each condition in the validation and test splits.
    """

    def __init__(
        self, settings: Settings, conditions: list[Condition], symbols: int, chips: int, sizes: dict[str, int]
    ) -> None:
        self.settings, self.conditions, self.symbols, self.sizes = settings, conditions, symbols, sizes
        self.dtype = torch.complex64 if settings.precision == 32 else torch.complex128
        if max(settings.pilots, settings.first_counted) >= symbols:
            raise ValueError(
                f"pilots ({settings.pilots}) and start ({settings.first_counted}) must be less than the "
                f"{symbols} symbols of a packet"
            )
        weights = settings.weights or [1.0] * len(conditions)
        if len(weights) != len(conditions) or not any(weights):
            raise ValueError(f"weights must be {len(conditions)} numbers, not all 0: each rate, SNR by SNR")
        self.weights = torch.tensor(weights, dtype=torch.float64) / max(weights)
        samples = len(conditions) * symbols * chips
        self._each_in_training = math.ceil(settings.batch_size / len(conditions))
        self._each_in_counting = max(1, _SAMPLES_COUNTED_AT_ONCE // samples)
        size = self._each_in_training * samples * self.dtype.itemsize
        check_size("a batch of batch_size × symbols × chips", size, MAX_BATCH_BYTES)

    def training(self, step: int, rank: int, device: torch.device) -> Batch:
        """The batch of one process at one step."""
        raise NotImplementedError

    def held_out(self, split: str, packets: range, device: torch.device) -> Batch:
        """One of the `pieces` of a split."""
        raise NotImplementedError

    def pieces(self, split: str) -> list[range]:
        """Cut a split, so that memory does not grow with it."""
        packets, each = range(self.sizes[split]), self._each_in_counting
        return [packets[first : first + each] for first in packets[::each]]

    def _seed(self, split: str, *numbers: int) -> int:
        mixer = np.random.SeedSequence(self.settings.seed, spawn_key=(_SPLITS.index(split), *numbers))
        return int(mixer.generate_state(1, np.uint64)[0])


class Simulated(Data):
    """Fresh packets of a link at every pair of rate and SNR."""

    def __init__(self, link: Link, settings: Settings) -> None:
        self.link = link
        rates, snrs = settings.rates or _levels(link.fading_rate), settings.snr_db or _levels(link.snr_db)
        if len(rates) * len(snrs) > MAX_CONDITIONS:
            raise ValueError(f"rates and snr_db make more pairs than the limit of {MAX_CONDITIONS}")
        if isinstance(link.codes, Tensor) and link.codes.ndim == 3:
            raise ValueError("codes must be one set [users, chips] for tuning, not a set for each packet")
        super().__init__(
            settings,
            [Condition(rate, snr_db) for snr_db in snrs for rate in rates],
            settings.symbols or STANDARD_SYMBOLS,
            max(link.chips, link.users),
            {"validation": settings.validation_packets, "test": settings.test_packets},
        )

    def training(self, step: int, rank: int, device: torch.device) -> Batch:
        return self._draw(self._each_in_training, self._seed("train", step, rank), device)

    def held_out(self, split: str, packets: range, device: torch.device) -> Batch:
        return self._draw(len(packets), self._seed(split, packets.start), device)

    def _draw(self, each: int, seed: int, device: torch.device) -> Batch:
        rates, snrs = torch.tensor(self.conditions, dtype=torch.float64).repeat_interleave(each, 0).T
        link = dataclasses.replace(self.link, fading_rate=rates, snr_db=snrs)
        batch = Batch(*link.sample(len(rates), self.symbols, seed=seed, device=device, dtype=self.dtype))
        return batch if self.settings.signature else batch._replace(signature=None)


class Recorded(Data):
    """The part of a recording whose symbols are known, cut into packets and dealt at random to the splits."""

    def __init__(self, recording: Recording, settings: Settings, modulation: str) -> None:
        self.path, self.modulation = recording.path, modulation
        symbols = _known_symbols(recording, settings, modulation)
        length = settings.symbols or symbols.shape[1]
        if length > symbols.shape[1]:
            raise ValueError(
                f"symbols is {length}, but {self.path} has only {symbols.shape[1]} known symbols"
            )
        cuts = symbols.shape[1] // length
        total = len(symbols) * cuts
        spare = int(total * settings.held_out / 2)
        if spare < 2:
            raise ValueError(
                f"{recording.path} gives {total} packets of {length} known symbols, and held_out = "
                f"{settings.held_out:g} needs {math.ceil(4 / settings.held_out)}; cut it finer with --symbols"
            )
        sizes = {"validation": spare, "test": spare}
        super().__init__(settings, [Condition()], length, recording.shape[2], sizes)
        self._received, self._symbols = (
            part[:, : cuts * length].unflatten(1, (cuts, length)) for part in (recording.received, symbols)
        )
        self._signature = recording.signature if settings.signature else None
        order = np.random.default_rng(self._seed("test")).permutation(total)
        self._splits = dict(zip(_SPLITS, np.split(order, [total - 2 * spare, total - spare]), strict=True))

    def training(self, step: int, rank: int, device: torch.device) -> Batch:
        order = np.random.default_rng(self._seed("train", step)).permutation(self._splits["train"])
        processes = self.settings.devices * self.settings.num_nodes
        return self._take(order[rank % len(order) :: processes][: self._each_in_training], device)

    def held_out(self, split: str, packets: range, device: torch.device) -> Batch:
        return self._take(self._splits[split][packets], device)

    def digest(self) -> str:
        """Tell one recording from another by each symbol and its first chip."""
        parts = self._received[..., 0], self._symbols
        return hashlib.sha256(b"".join(part.numpy().tobytes() for part in parts)).hexdigest()

    def _take(self, packets: np.ndarray, device: torch.device) -> Batch:
        row, cut = map(torch.from_numpy, np.divmod(packets, self._symbols.shape[1]))
        symbols = self._symbols[row, cut].to(device)
        signature = None if self._signature is None else self._signature[row].to(device, self.dtype)
        received = self._received[row, cut].to(device, self.dtype)
        return Batch(received, symbols, _data(symbols, self.modulation), signature, None)


def _levels(value: Any) -> list[float]:
    return value.unique().tolist() if isinstance(value, Tensor) else [float(value)]


def _known_symbols(recording: Recording, settings: Settings, modulation: str) -> Tensor:
    if settings.rates or settings.snr_db:
        raise ValueError("rates and snr_db are for a simulated link; leave them out with recorded packets")
    if recording.symbols is None:
        raise ValueError(f"{recording.path} needs the transmitted symbols, in a variable called 'symbols'")
    if recording.symbols.is_complex() != (modulation == "dqpsk"):
        kind = "complex" if recording.symbols.is_complex() else "±1"
        raise ValueError(f"the symbols of {recording.path} are {kind}, but the receiver detects {modulation}")
    return recording.symbols


def _data(symbols: Tensor, modulation: str) -> Tensor:
    """The bits that `symbols` [B,T] carry. Those of symbol 0 are never counted."""
    if modulation == "bpsk":
        return symbols
    turns = symbols * symbols.roll(1, 1).conj()
    return torch.view_as_real(turns * (1 + 1j)).sign() if modulation == "dqpsk" else turns
