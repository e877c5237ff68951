"""Find where a user's symbols begin, and how far off the carrier is.

Each guess of delay and frequency makes a signature s, and is scored by the power that a filter of unit gain
along s lets through. For short codes that is the minimum-variance filter, with power 1/(sᴴR⁻¹s), so that
stronger users do not capture the search. Long codes have the processing gain for the matched filter.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchbidir.acquisition.chip_rate import excerpt, read_chips

LONGEST_SHORT_CODE = 160
_LOADING = 0.01
"""Added to R's diagonal, as a share of its mean, so that a guess slightly off does not cancel the user."""
_LATE_PATHS = 3
_USUAL_RATES = (2, 3, 4, 8)
_CLEAR_POWER_RATIO = 1.5

Band = tuple[float, float]


@dataclass(frozen=True)
class Search:
    """The start of one packet: `samples` [n], the user's `signature` [M], and the `chips` of a symbol."""

    samples: np.ndarray
    signature: np.ndarray
    chips: int
    samples_per_chip: float

    def run(self, offset: float | None, band: Band, pilots: np.ndarray | None) -> tuple[float, float]:
        """Return the offset in chips, searched for if it is None, and the frequency in cycles a symbol."""
        found, frequency = self._coarse(offset, band)
        if offset is None and self.samples_per_chip > 1:
            found = self._refine_offset(found, frequency)
        if offset is None:
            found = (found + 0.5) % self.chips - 0.5
        turns = self._turns(found, frequency)
        start, rotation = _find_pilots(turns, pilots, anywhere=offset is None)
        if band[0] < band[1]:
            frequency = self._refine_frequency(found, frequency, turns[start:], rotation)
        return found + start * self.chips, frequency

    def is_stronger_elsewhere(self, offset: float, band: Band) -> bool:
        """Whether the code is clearly stronger at another delay, frequency or rate than at `offset`."""
        centre, shifts = self._grid(band)
        powers = self._powers(offset, self.chips, centre, shifts)
        # A later path of the same user may well be the strongest.
        here = powers[: _LATE_PATHS + len(self.signature) - self.chips, len(shifts) // 2].max()
        rates = _USUAL_RATES if self.samples_per_chip == 1 else ()
        faster = [
            replace(self, samples_per_chip=rate)._powers(0, self.chips, centre, np.zeros(1)) for rate in rates
        ]
        return any(others.max() > _CLEAR_POWER_RATIO * here for others in (powers, *faster))

    @property
    def _is_short(self) -> bool:
        return len(self.signature) <= LONGEST_SHORT_CODE

    @property
    def _steps(self) -> int:
        """Guesses for each chip of delay, and for each cycle a symbol."""
        return 4 if self._is_short else 2

    def _grid(self, band: Band) -> tuple[float, np.ndarray]:
        half = (band[1] - band[0]) / 2
        return band[0] + half, np.linspace(-half, half, 2 * math.ceil(half * self._steps) + 1)

    def _coarse(self, offset: float | None, band: Band) -> tuple[float, float]:
        centre, shifts = self._grid(band)
        phases = np.arange(self._steps) / self._steps if self.samples_per_chip > 1 else np.zeros(1)
        firsts, delays = (phases, self.chips) if offset is None else (np.array([offset]), 1)
        powers = np.stack([self._powers(first, delays, centre, shifts) for first in firsts])
        first, delay, shift = np.unravel_index(powers.argmax(), powers.shape)
        return float(firsts[first] + delay), float(centre + shifts[shift])

    def _refine_offset(self, offset: float, frequency: float) -> float:
        """Try steps of about an eighth of a chip, among which are the samples' own edges."""
        rate = self.samples_per_chip
        steps = rate * math.ceil(8 / rate) if rate < 8 else rate / (rate // 8)
        offsets = (round(offset * steps) + np.arange(-(steps // 2), steps // 2 + 1)) / steps
        powers = [self._powers(first, 1, frequency, np.zeros(1)).item() for first in offsets]
        return float(offsets[np.argmax(powers)])

    def _refine_frequency(self, offset: float, coarse: float, turns: np.ndarray, rotation: complex) -> float:
        """The turn between symbols is exact but ambiguous; the turn within a symbol settles which it is."""
        order = 1
        if not rotation:
            # Without pilots, the second power removes DBPSK's data and the fourth DQPSK's.
            sums = {n: (abs(turns) * np.exp(1j * n * np.angle(turns))).sum() for n in (2, 4)}
            order = 2 if abs(sums[2]) > abs(sums[4]) / 2 else 4
            rotation = sums[order]
        shifts = (np.angle(rotation) / (2 * np.pi) + np.arange(-order, order + 1)) / order
        return float(coarse + shifts[self._powers(offset, 1, coarse, shifts).argmax()])

    def _rows(self, first: float, width: int, frequency: float) -> np.ndarray:
        """A row of `width` chips for each symbol."""
        symbols = max(int(len(self.samples) / self.samples_per_chip / self.chips), 1)
        count, read = (symbols - 1) * self.chips + width, partial(excerpt, self.samples)
        stream = read_chips(read, first, count, self.samples_per_chip, frequency / self.chips)
        return sliding_window_view(stream, width)[:: self.chips]

    def _powers(self, first: float, delays: int, frequency: float, shifts: np.ndarray) -> np.ndarray:
        """The scores [delays, shifts] of the offsets `first` + 0, 1, … at `frequency` + `shifts`."""
        length = len(self.signature)
        rows = self._rows(first, length + delays - 1, frequency)
        ramp = 2j * np.pi * np.arange(length) / self.chips
        if self._is_short:
            guesses = self.signature[:, None] * np.exp(ramp[:, None] * shifts)
            covariance = _loaded_covariance(rows)
            spans = (slice(delay, delay + length) for delay in range(delays))
            filters = (np.linalg.solve(covariance[span, span], guesses) for span in spans)
            return np.stack([1 / (guesses.conj() * w).sum(0).real for w in filters])
        from scipy import fft

        size = fft.next_fast_len(rows.shape[1])
        spectra = fft.fft(rows.astype(np.complex64), size)
        powers = np.empty((delays, len(shifts)))
        for column, shift in enumerate(shifts):
            guess = fft.fft(self.signature * np.exp(ramp * shift), size).astype(np.complex64)
            powers[:, column] = (abs(fft.ifft(spectra * guess.conj())[:, :delays]) ** 2).mean(0)
        return powers

    def _turns(self, offset: float, frequency: float) -> np.ndarray:
        """y[i + 1]·y[i]*, of the filter's outputs y."""
        rows, w = self._rows(offset, len(self.signature), frequency), self.signature
        if self._is_short:
            # Loading in proportion to the user's own power spares that user, and still cancels stronger ones.
            own = self._powers(offset, 1, frequency, np.zeros(1)).item() * np.vdot(w, w).real
            w = np.linalg.solve(_loaded_covariance(rows) + own / 4 * np.eye(len(w)), w)
        outputs = rows @ w.conj()
        return outputs[1:] * outputs[:-1].conj()


def _loaded_covariance(rows: np.ndarray) -> np.ndarray:
    covariance = np.ascontiguousarray(rows).T @ rows.conj() / len(rows)
    return covariance + _LOADING * (covariance.diagonal().real.mean() or 1) * np.eye(len(covariance))


def _find_pilots(turns: np.ndarray, pilots: np.ndarray | None, anywhere: bool) -> tuple[int, complex]:
    """Return the symbol at which the pilots begin and their mean rotation, or zeros if nothing matches."""
    if pilots is None or len(pilots) < 2 or not len(turns):
        return 0, 0
    # Pilots that recur to the end of a long packet must leave room to slide.
    known = (pilots[1:] * pilots[:-1].conj())[: max(len(turns) // 2, 1) if anywhere else len(turns)][:4096]
    turns = turns if anywhere else turns[: len(known)]
    matches = np.correlate(np.exp(1j * np.angle(turns)) * (turns != 0), known)
    scores = abs(matches) ** 2 / max(np.count_nonzero(known), 1)
    # By chance a score is χ² with one degree of freedom, so the best of n seldom passes 2·ln n by much.
    if scores.max() < 2 * math.log(len(scores)) + 9:
        return 0, 0
    # Of several packets with the same pilots, take the first.
    near = int((scores >= 0.6 * scores.max()).argmax())
    start = near + int(scores[near : near + len(known) // 2 + 1].argmax())
    return start, complex(matches[start])
