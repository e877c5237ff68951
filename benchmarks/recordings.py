"""How much offset and drift the receivers stand, how often the search and the warning are right, and memory.

Run it as `python -m benchmarks.recordings [unaided] [search] [warning] [memory]`.
"""

import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchbidir as tb
from torchbidir.detection.run import judge
from torchbidir.io.recordings import Recording

SYMBOLS, PILOTS, CHIPS, PACKETS = 600, 100, 31, 100
FIRST_SEED = 1000
"""The thresholds were chosen on seeds below this one."""


def capture(
    packets: tb.Packets,
    rate: float,
    offset: float = 0,
    frequency: float = 0,
    ppm: float = 0,
    snr_db: float = 20,
) -> np.ndarray:
    """Sample rectangular chips `rate` times a chip, by a clock that is `ppm` slow, and add noise."""
    chips = packets.received.flatten(1).numpy()
    times = (np.arange(round((chips.shape[1] + offset) * rate)) + 0.5) / rate * (1 + ppm * 1e-6) - offset
    inside = (times >= 0) & (times < chips.shape[1])
    samples = chips[:, times.astype(int).clip(0, chips.shape[1] - 1)] * inside
    noise = (
        np.random.default_rng(abs(hash(chips[0, 0]))).normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    )
    noise *= np.sqrt(rate / 2) * 10 ** (-snr_db / 20)
    return (samples * np.exp(2j * np.pi * frequency * times / CHIPS) + noise).astype(np.complex64)


def sent(count: int, seed: int, **link: Any) -> tb.Packets:
    """Packets with no noise, which `capture` adds."""
    return tb.Uplink(**{"users": 6, "chips": CHIPS, "snr_db": 100, **link}).sample(count, SYMBOLS, seed=seed)


def read(samples: np.ndarray, packets: tb.Packets, folder: Path, pilots: bool, **options: Any) -> Recording:
    np.save(folder / "capture.npy", samples)
    known = packets.symbols[:, :PILOTS] if pilots else None
    return tb.read_recording(
        folder / "capture.npy", axes="BC", signature=packets.signature, pilots=known, **options
    )


def unaided(folder: Path) -> Iterator[str]:
    """BER with its 95% interval over packets, where the reader is told nothing of the fault."""
    packets = sent(PACKETS, FIRST_SEED)
    faults = {"frequency": (0, 0.02, 0.05, 0.1, 0.15), "offset": (0.125, 0.25, 0.5), "ppm": (10, 25, 50)}
    for name, value in ((name, value) for name, values in faults.items() for value in values):
        recording = read(capture(packets, 8, **{name: value}), packets, folder, True, samples_per_chip=8)
        line = f"{name} {value}:"
        for receiver in tb.BidirectionalNLMS(), tb.BidirectionalCG():
            soft = receiver(recording.received, recording.pilots, signature=recording.signature).soft
            each = tb.ber(soft, packets.data, start=PILOTS, per_packet=True)
            line += f"  {type(receiver).__name__} {each.mean():.3f} ± {1.96 * each.std() / PACKETS**0.5:.3f}"
        yield line


def search(folder: Path) -> Iterator[str]:
    """How often a search with no pilots ends within a quarter of a chip and 0.05 cycle a symbol."""
    for snr_db, link in (20, {}), (5, {}), (20, {"interference_db": 10}), (20, {"interference_db": 20}):
        found = 0
        for seed in range(FIRST_SEED, FIRST_SEED + PACKETS):
            packets, random = sent(1, seed, **link), np.random.default_rng(seed)
            offset, frequency = random.uniform(0, CHIPS - 1), random.uniform(-3, 3)
            samples = capture(packets, 2.5, offset, frequency, snr_db=snr_db)
            recording = read(
                samples, packets, folder, False, samples_per_chip=2.5, offset="auto", frequency_offset="auto"
            )
            found += (
                abs(recording.offset[0] - offset) < 0.25
                and abs(recording.frequency_offset[0] - frequency) < 0.05
            )
        yield f"{snr_db} dB, {link}: {found} of {PACKETS}"


def warning(folder: Path) -> Iterator[str]:
    """How many single packets draw a warning from the default receiver, with pilots and without."""
    cases: dict[str, dict[str, Any]] = {
        "clean, 20 dB": {},
        "clean, 10 dB": {"snr_db": 10},
        "noise": {"snr_db": -60},
        "12 chips late": {"offset": 12},
        "2 samples a chip": {"rate": 2},
        "0.25 cycle a symbol": {"frequency": 0.25},
        "0.5 cycle a symbol": {"frequency": 0.5},
    }
    receiver = tb.BidirectionalNLMS()
    for name, fault in cases.items():
        warned = {True: 0, False: 0}
        for seed in range(FIRST_SEED, FIRST_SEED + PACKETS):
            packets = sent(1, seed)
            for pilots in warned:
                recording = read(capture(packets, **{"rate": 1, **fault}), packets, folder, pilots)
                warned[pilots] += bool(judge(receiver, recording, torch.device("cpu")).warnings())
        yield f"{name}: {warned[True]} of {PACKETS} with pilots, {warned[False]} without"


def memory(folder: Path) -> Iterator[str]:
    """The peak of what NumPy and Python allocate to search, resample and read a file of 16-bit samples."""
    path, piece = folder / "long.ci16", np.random.default_rng(0).integers(-99, 99, 1 << 23, np.int16)
    for pieces in 1, 16:
        with path.open("wb") as file:
            for _ in range(pieces):
                piece.tofile(file)
        tracemalloc.start()
        options: dict[str, Any] = {"samples_per_chip": 2.5, "offset": "auto", "frequency_offset": "auto"}
        for _ in tb.read_recording(path, signature=np.sign(piece[:CHIPS] + 0.5), **options).blocks():
            pass
        yield f"a file of {path.stat().st_size >> 20} MiB: {tracemalloc.get_traced_memory()[1] >> 20} MiB"
        tracemalloc.stop()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (unaided, search, warning, memory)}
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        for chosen in sys.argv[1:] or studies:
            print(chosen)
            for result in studies[chosen](Path(scratch)):
                print(" ", result, flush=True)
