"""A recording's samples as if the radio had kept its first tuning, and had not swapped I and Q."""

import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from unfold.errors import InputWarning, warn
from unfold.io.recordings.source import Recording, Retuning
from unfold.link.band import Band

BLOCK = 2**14


class TunedRecording:
    def __init__(self, recording: Recording, band: Band, swap_iq: bool = False) -> None:
        self.recording, self.band, self.swap_iq = recording, band, swap_iq
        self.length, self.can_reopen = recording.length or 0, recording.reopen is not None
        self.retunings = [one if self._holds_band(one) else one._replace(shift_hz=0) for one in recording.retunings]

    def __reduce__(self) -> Any:
        return _reopened, (self.recording.reopen, self.band, self.swap_iq)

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
        for block in self.recording.blocks(BLOCK, start):
            block = np.array(1j * block.conj() if self.swap_iq else block, np.complex64)
            yield self._retuned(block, start)[: None if stop is None else stop - start]
            start += len(block)
            if stop is not None and start >= stop:
                return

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
