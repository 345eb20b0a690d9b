"""A recording's samples as if the radio had kept its first tuning, and had not swapped I and Q."""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.recordings.source import Recording, Segment
from unfold.link.band import Band

BLOCK = 2**14
SPIKE = 1e4  # times the usual amplitude: more than any radio's range, and more than the tuner's filters can stop
EDGE = 128  # samples at each end of a block. A signal that starts or ends there sets the usual amplitude
OVERFLOW = 1e34  # resampling a larger sample would overflow single precision
LEVEL_STRIDE = 61  # values between those that give the usual amplitude


class TunedRecording:
    def __init__(self, recording: Recording, band: Band, swap_iq: bool = False) -> None:
        self.recording, self.band, self.swap_iq = recording, band, swap_iq
        self.shifts_hz = {one: shift_hz for one in recording.retunings if (shift_hz := self._shift_hz(one))}
        self.inodes = {path.absolute(): path.stat().st_ino for path in recording.files}

    def warn_of_lost_band(self) -> None:
        if away := next((one for one in self.recording.retunings if one not in self.shifts_hz), None):
            warn(
                f"{self.recording.name}: the frequency moves to {away.frequency_hz:.10g} Hz at sample {away.start}, "
                "which would put the band outside the recording. For that part, --offset_hz is taken relative to the "
                "new frequency"
            )

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Arrays [time, channels] that the caller may keep. A sample's value does not depend on `start`."""
        first = start - start % BLOCK
        for block in self.recording.blocks(BLOCK, first):
            if any(path.exists() and path.stat().st_ino != inode for path, inode in self.inodes.items()):
                raise InputError(f"{self.recording.name}: was replaced while it was read. The rows are of the old file")
            block = self._retuned(self._without_spikes(1j * block.conj() if self.swap_iq else block), first)
            yield block[max(start - first, 0) : None if stop is None else stop - first]
            first += len(block)
            if stop is not None and first >= stop:
                return

    def segment_at(self, sample: int) -> Segment:
        segments = self.recording.segments or (Segment(0, 0),)
        return segments[max(bisect_right(segments, sample, key=lambda one: one.start) - 1, 0)]

    def as_recorded(self, tuned_hz: float, sample: int) -> float:
        """Where a frequency of `blocks` lies in the file at this sample, counted as the file's own frequency is."""
        segment = self.segment_at(sample)
        return segment.frequency_hz + (-1 if self.swap_iq else 1) * (tuned_hz - self.shifts_hz.get(segment, 0))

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
        return block

    def _retuned(self, block: np.ndarray, start: int) -> np.ndarray:
        for segment, shift_hz in self.shifts_hz.items():
            first, end = max(segment.start, start), min(segment.start + segment.length, start + len(block))
            if first < end:
                cycles = np.arange(first, end) * (shift_hz / self.band.rate_hz) % 1
                block[first - start : end - start] *= np.exp(2j * np.pi * cycles)[:, None]
        return block

    def _shift_hz(self, segment: Segment) -> float:
        """0 if the band's middle is no longer recorded. At the link's own rate the band wraps, and has no middle."""
        band, shift_hz = self.band, segment.frequency_hz - self.recording.segments[0].frequency_hz
        middle_hz = band.offset_hz + (band.width_hz - band.scenario.spacing_hz) / 2 if band.oversampling > 1 else 0
        return shift_hz if abs(middle_hz - shift_hz) < band.rate_hz / 2 else 0.0
