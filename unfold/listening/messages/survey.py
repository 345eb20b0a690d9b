"""Where to search: in which beams, and at which offsets within the subcarrier spacing.

A message is a comb of M lines in one beam, so its energy shows where it is. The weakest messages that can be decoded
show too little. But devices in a spot share nearly one direction and Doppler, so those of the latest are searched too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import directions, plane_wave
from unfold.dsp.combining import window_sums
from unfold.dsp.combs import comb_deviation, comb_levels, covariance_by_offset, is_local_peak, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.view import SLOT, MessageView
from unfold.numerics import power


class Sector(NamedTuple):
    beam: Tensor  # [Na], of unit norm
    offsets_hz: Tensor  # [C]

    def near(self, dopplers_hz: Tensor, reach_hz: Tensor, format: MessageFormat) -> "Sector":
        """Only its offsets within `reach_hz` [D] of one of some Dopplers [D]."""
        kept = (apart_hz(self.offsets_hz, dopplers_hz, format) < reach_hz[:, None]).any(0)
        return self._replace(offsets_hz=self.offsets_hz[kept])


class Familiar(NamedTuple):
    """A message that was decoded."""

    beam: Tensor  # [Na], of unit norm
    doppler_hz: float  # as it would be now


class Cancelled(NamedTuple):
    time_s: float
    doppler_hz: float
    chip_snr: float


class SectorSurvey:
    def __init__(self, format: MessageFormat, grid: Grid) -> None:
        self.format, self.grid, self.window = format, grid, max(round(format.samples / SLOT), 1)
        offsets, self.line = offsets_of(SLOT, grid, torch.zeros(0))
        cosines = directions(grid, offsets)
        self.offsets_hz, self.shape = offsets * format.rate_hz, cosines.shape[:2]
        self.waves = plane_wave(cosines.flatten(0, 1), grid)

    def sigmas(self, view: MessageView, starts: range) -> Tensor:
        """The height [O, G] of the highest comb that lasts as long as a message, and begins among `starts`."""
        slots = range(starts.start // SLOT, min(-(-starts.stop // SLOT) + self.window, len(view.slots)))
        heights = torch.stack([self._measured(view, index) for index in slots])
        window = min(self.window, len(heights))
        return window_sums(heights.flatten(1), window).amax(0).view_as(heights[0]) / math.sqrt(window)

    def sectors(self, sigmas: Tensor, familiar: Sequence[Familiar]) -> list[Sector]:
        if len(self.waves) == 1:  # with one antenna, searching everywhere costs little
            return [Sector(self.waves[0], self.offsets_hz)]
        peaks = torch.where(self._is_peak(sigmas), sigmas, 0.0)
        found, sectors = self._around(familiar), list[Sector]()
        while found or (peaks.any() and len(sectors) < tuning.MOST_BEAMS):
            beam, chosen = found.pop(0) if found else (self.waves[peaks.amax(0).argmax()], torch.tensor(False))
            covered = power(self.waves @ beam.conj()) > tuning.SAME_BEAM
            combs = peaks[:, covered].any(1)
            sectors.append(Sector(beam, self.offsets_hz[chosen | combs | combs.roll(1) | combs.roll(-1)]))
            peaks[:, covered] = 0
        return sectors

    def strongest(self, sigmas: Tensor) -> Sector:
        """The highest comb, with the offsets beside it."""
        offset, wave = divmod(int(sigmas.argmax()), len(self.waves))
        return Sector(self.waves[wave], self.offsets_hz.roll(1 - offset)[:3])

    def _measured(self, view: MessageView, index: int) -> Tensor:
        slot = view.slots[index]
        if slot.combs is not None:
            return slot.combs
        combs = torch.zeros(len(self.offsets_hz), len(self.waves))
        if slot.rms.any():
            signal = view.samples[index * SLOT : (index + 1) * SLOT].T.clone(memory_format=torch.contiguous_format)
            torch.view_as_real(signal).div_(view.scale[:, None, None])
            covariance = under_lines(covariance_by_offset(signal[None], self.grid), self.line)
            level, floor = comb_levels(covariance, self.waves)
            noise = floor.clamp(min=tuning.DYNAMIC_RANGE * float(level.max()) + 1e-30)
            combs = (level[0] / noise - 1) / comb_deviation(SLOT, self.grid)
        view.slots[index] = slot._replace(combs=combs)
        return combs

    def _is_peak(self, sigmas: Tensor) -> Tensor:
        """High enough, no sidelobe, and higher than the directions beside it."""
        highest = is_local_peak(sigmas.unflatten(1, self.shape), [1, 2]).flatten(1)
        sidelobes = tuning.SIDELOBE_SHARE * sigmas.amax(1, keepdim=True)
        return highest & (sigmas > sidelobes + tuning.COMB_SIGMAS)

    def _around(self, familiar: Sequence[Familiar]) -> list[tuple[Tensor, Tensor]]:
        """The few beams that hold most of the familiar messages, each with the offsets [O] that are near theirs."""
        if not familiar:
            return []
        beams, found = torch.stack([one.beam for one in familiar]), list[tuple[Tensor, Tensor]]()
        apart = apart_hz(self.offsets_hz, torch.tensor([one.doppler_hz for one in familiar]), self.format)
        overlap = beams.conj() @ beams.T
        alike, left = power(overlap) > tuning.SAME_BEAM, torch.ones(len(beams), dtype=torch.bool)
        while left.any() and len(found) < tuning.FAMILIAR_BEAMS:
            centre = ((alike & left).sum(1) * left).argmax()
            members = alike[centre] & left
            beam = overlap[members, centre] @ beams[members]
            reach_hz = tuning.FAMILIAR_MARGIN_LINES / self.format.symbol_s + tuning.FAMILIAR_REACH_HZ / math.sqrt(
                members.sum()
            )
            found.append((beam / beam.norm(), (apart[members] < reach_hz).any(0)))
            left &= ~members
        return found


def apart_hz(offsets_hz: Tensor, dopplers_hz: Tensor, format: MessageFormat) -> Tensor:
    """How far each Doppler's comb lies from each offset, [D, O]."""
    spacings = (offsets_hz - dopplers_hz[:, None]) / format.spacing_hz
    return (spacings - spacings.round()).abs() * format.spacing_hz


def crowded_combs(cancelled: Sequence[Cancelled], format: MessageFormat) -> tuple[Tensor, Tensor]:
    """The Dopplers at which messages raised the noise by much, and how far from each: a line's power falls as 1/f^2."""
    time_s, doppler_hz, chip_snr = torch.tensor(cancelled, dtype=torch.float64).T
    overlap = (1 - (time_s - time_s[:, None]).abs() / format.airtime_s).clamp(min=0)
    crowding = (
        overlap
        * (apart_hz(doppler_hz, doppler_hz, format) * format.symbol_s).sinc().square()
        @ chip_snr
        / tuning.CROWDING
    )
    return doppler_hz[crowding > 1], (0.5 + crowding[crowding > 1].sqrt() / math.pi) / format.symbol_s
