"""A recording's samples as if the radio had kept its first tuning, and had not swapped I and Q."""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from unfold.errors import InputWarning, warn
from unfold.io.recordings.changes import WatchedFile
from unfold.io.recordings.sigmf import COLLECTION, META
from unfold.io.recordings.source import Recording, Retuning
from unfold.link.band import Band

BLOCK = 2**14
SPIKE = 1e4  # times the usual amplitude: more than any radio's range, and more than the tuner's filters can stop
EDGE = 128  # samples at each end of a block. A signal that starts or ends there sets the usual amplitude
OVERFLOW = 1e34  # resampling a larger sample would overflow single precision
LEVEL_STRIDE = 61  # values between those that give the usual amplitude


class TunedRecording:
    def __init__(self, recording: Recording, band: Band, swap_iq: bool = False) -> None:
        self.recording, self.band, self.swap_iq = recording, band, swap_iq
        self.length, self.can_reopen = recording.length or 0, recording.reopen is not None
        self.retunings = [one if self._holds_band(one) else one._replace(shift_hz=0) for one in recording.retunings]
        self.watched = [WatchedFile(one) for one in recording.files if one.suffix.lower() not in (META, COLLECTION)]
        self.peaks = (math.inf, 0.0)  # of the quietest block that was read and is not zeros, and of the loudest

    def __reduce__(self) -> Any:
        return _reopened, (self.recording.reopen, self.band, self.swap_iq), {"watched": self.watched}

    def warn_of_gaps(self) -> None:
        name = self.recording.name
        if gaps := [segment.start for segment in self.recording.segments[1:] if segment.follows is False]:
            warn(
                f"{name}: has {len(gaps)} gaps, the first at sample {gaps[0]}; time_s does not include the duration "
                "of the gaps"
            )

    def warn_of_lost_band(self) -> None:
        name = self.recording.name
        if away := [one for one in self.recording.retunings if not self._holds_band(one)]:
            warn(
                f"{name}: core:frequency moves by {away[0].shift_hz:.9g} Hz at sample {away[0].start}, which would "
                "put the band outside the recording. For that part, --offset_hz is taken relative to the new "
                "frequency"
            )

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Arrays [time, channels] that the caller may keep. A sample's value does not depend on `start`."""
        first = start - start % BLOCK
        for count, block in enumerate(self.recording.blocks(BLOCK, first)):
            for file in self.watched:
                file.require_unchanged(was_open=count > 0)
            block = np.array(1j * block.conj() if self.swap_iq else block, np.complex64)
            block = self._retuned(self._without_spikes(block), first)
            yield block[max(start - first, 0) : None if stop is None else stop - first]
            first += len(block)
            if stop is not None and first >= stop:
                return

    def _without_spikes(self, block: np.ndarray) -> np.ndarray:
        """Damaged values become zeros. The front end comes too late for them, since resampling spreads them."""
        if not len(block):
            return block
        parts = np.abs(block.view(np.float32))
        usual, peak = float(np.quantile(parts.ravel()[::LEVEL_STRIDE], 0.9)), float(parts.max())
        edges = (float(np.median(edge.max(1))) for edge in (parts[:EDGE], parts[-EDGE:]))
        limit = SPIKE * max(usual, *edges) if 0 < SPIKE * usual < peak else 0
        shortest = self.band.scenario.airtime_s * self.band.rate_hz / 2  # so many loud ones may be a short packet
        if not 0 < limit < peak or np.count_nonzero((parts > limit / SPIKE**0.5).any(1)) > shortest:
            limit = OVERFLOW if self.band.oversampling > 1 else peak
        if peak > limit:
            block[(parts > limit).any(1)] = 0
            warn(f"{self.recording.name}: some samples are far too large to be a signal, and are taken as zeros")
        self.peaks = (min(self.peaks[0], peak or math.inf), max(self.peaks[1], peak if peak <= limit else 0))
        return block

    def _retuned(self, block: np.ndarray, start: int) -> np.ndarray:
        stop = start + len(block)
        for one, following in pairwise([*self.retunings, Retuning(stop, 0)]):
            first, end = max(one.start, start), min(following.start, stop)
            if one.shift_hz and first < end:
                cycles = np.arange(first, end) * (one.shift_hz / self.band.rate_hz) % 1
                part = block[first - start : end - start]
                part[:] = part * np.exp(2j * np.pi * cycles)[:, None]
        return block

    def _holds_band(self, retuning: Retuning) -> bool:
        """Whether the band's middle is still recorded. At the link's own rate the band wraps, and has no middle."""
        band = self.band
        middle_hz = band.offset_hz + (band.width_hz - band.scenario.spacing_hz) / 2 if band.oversampling > 1 else 0
        return not retuning.shift_hz or abs(middle_hz - retuning.shift_hz) < band.rate_hz / 2


def _reopened(reopen: Callable[[], Recording], band: Band, swap_iq: bool) -> TunedRecording:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the first opening gave them
        return TunedRecording(reopen(), band, swap_iq)
