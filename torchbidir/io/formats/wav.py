"""WAV files, with I in the left channel and Q in the right."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from torchbidir.io.formats.stored import MAX_LOADED_BYTES, Stored, Variables, check_size, mapped, parsing


def wav_variables(path: Path) -> Variables:
    """List the samples of a file of two channels, or of one if they are real."""
    with parsing("a .wav file of integers or floats"), warnings.catch_warnings():
        # SDR programs add chunks of their own.
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        try:
            _, samples = wavfile.read(path, mmap=True)
        except ValueError as error:
            if "container size" not in str(error):
                raise
            check_size(
                "a 24-bit .wav, which would stream at 16 bits,", 2 * path.stat().st_size, MAX_LOADED_BYTES
            )
            _, samples = wavfile.read(path)
    if samples.shape[1:] not in ((), (2,)):
        raise ValueError(f"it has {samples.shape[1]} channels; save I and Q as a file of two")
    stored = Stored.of(samples)
    if isinstance(samples, np.memmap) and samples.size:
        stored = mapped(path, samples.offset, samples.shape, samples.dtype)
    return {"received": lambda: replace(stored, axes="C2"[: len(stored.shape)])}
