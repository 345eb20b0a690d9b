"""Where to search: in which beams, and at which offsets within the subcarrier spacing.

A message is a comb of M lines in one beam, so its energy shows where it is. The weakest messages that can be decoded
show too little. But devices in a spot share nearly one direction and Doppler, so those of the latest are searched too.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.dsp.beams import direction_count, grid_waves
from unfold.dsp.combs import comb_deviation, comb_levels, covariance_by_offset, is_local_peak, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.report import Decoded
from unfold.listening.messages.search import Sector
from unfold.listening.messages.view import SLOT, MessageView
from unfold.numerics import power


class SectorSurvey:
    def __init__(self, format: MessageFormat, grid: Grid) -> None:
        self.format, self.grid, self.window = format, grid, max(round(format.samples / SLOT), 1)
        offsets, self.line = offsets_of(SLOT, grid, torch.zeros(0))
        self.offsets_hz = offsets * format.rate_hz
        self.shape = direction_count(grid.array_y), direction_count(grid.array_z)
        self.waves = grid_waves(torch.eye(grid.array_y * grid.array_z, dtype=offsets.dtype.to_complex()), grid)

    def sigmas(self, view: MessageView, starts: range) -> Tensor:
        """The height [O, G] of the highest comb that lasts as long as a message, and begins among `starts`."""
        return self._lasting(torch.stack([self._measured(view, index) for index in self._slots(view, starts)]))

    def leftover(self, view: MessageView, starts: range) -> tuple[float, Sector]:
        """The highest comb that cancelling has left, and those beside it. Only the busiest beam is measured anew."""
        beam, slots = self.waves[self.sigmas(view, starts).amax(0).argmax()], self._slots(view, starts)
        signal = view.received(beam, slice(slots.start * SLOT, slots.stop * SLOT)).view(-1, 1, SLOT)
        sigmas = self._lasting(self._combs(signal, torch.ones_like(beam[None, :1])))[:, 0]
        return float(sigmas.max()), Sector(beam, self.offsets_hz[sigmas > tuning.BEND_COMB_SHARE * sigmas.max()])

    def sectors(self, sigmas: Tensor, familiar: Sequence[Decoded], time_s: float) -> list[Sector]:
        if len(self.waves) == 1:  # with one antenna, searching everywhere costs little
            return [Sector(self.waves[0], self.offsets_hz)]
        peaks = torch.where(self._is_peak(sigmas), sigmas, 0.0)
        found, sectors = self.around(familiar, time_s), list[Sector]()
        while found or (peaks.any() and len(sectors) < tuning.MOST_BEAMS):
            beam, chosen = found.pop(0) if found else (self.waves[peaks.amax(0).argmax()], torch.tensor(False))
            covered = power(self.waves @ beam.conj()) > tuning.SAME_BEAM
            combs = peaks[:, covered].any(1)
            sectors.append(Sector(beam, self.offsets_hz[chosen | combs | combs.roll(1) | combs.roll(-1)]))
            peaks[:, covered] = 0
        return sectors

    def crowded(self, cancelled: Sequence[Decoded]) -> Tensor:
        """The offsets [C] at which these messages raised the noise by much. A line's power falls as 1/f^2."""
        airtime_s, symbol_s = self.format.airtime_s, self.format.symbol_s
        facts = [(one.row.time_s, one.doppler_at(one.row.time_s + airtime_s / 2), one.chip_snr) for one in cancelled]
        time_s, doppler_hz, chip_snr = torch.tensor(facts, dtype=torch.float64).T
        overlap = (1 - (time_s - time_s[:, None]).abs() / airtime_s).clamp(min=0)
        leakage = overlap * (self._apart_hz(doppler_hz, doppler_hz) * symbol_s).sinc().square()
        crowding = (leakage @ chip_snr / tuning.CROWDING)[:, None]
        near = self._apart_hz(self.offsets_hz, doppler_hz) * symbol_s < 0.5 + crowding.sqrt() / math.pi
        return self.offsets_hz[(near & (crowding > 1)).any(0)]

    def _slots(self, view: MessageView, starts: range) -> range:
        return range(starts.start // SLOT, min(-(-starts.stop // SLOT) + self.window, len(view.slots)))

    def _lasting(self, combs: Tensor) -> Tensor:
        window = min(self.window, len(combs))
        return combs.unfold(0, window, 1).sum(-1).amax(0) / math.sqrt(window)

    def _measured(self, view: MessageView, index: int) -> Tensor:
        if (combs := view.slots[index].combs) is None:
            combs = self._combs(view.rows[None, :, index * SLOT : (index + 1) * SLOT], self.waves @ view.axes.conj())[0]
            view.slots[index] = view.slots[index]._replace(combs=combs)
        return combs

    def _combs(self, signal: Tensor, weights: Tensor) -> Tensor:
        """The sigmas [S, O, G] of slots [S, R, time], in the beams of weights [G, R]."""
        level = comb_levels(under_lines(covariance_by_offset(signal, self.grid), self.line), weights[None])
        floor = level.flatten(1).median(1).values
        noise = floor.maximum(tuning.DYNAMIC_RANGE * level.amax((1, 2)))[:, None, None]
        return (level - noise) / (noise + 1e-30) / comb_deviation(SLOT, self.grid)

    def _is_peak(self, sigmas: Tensor) -> Tensor:
        """High enough, no sidelobe, and higher than the directions beside it."""
        highest = is_local_peak(sigmas.unflatten(1, self.shape), [1, 2]).flatten(1)
        sidelobes = tuning.SIDELOBE_SHARE * sigmas.amax(1, keepdim=True)
        return highest & (sigmas > sidelobes + tuning.COMB_SIGMAS)

    def around(self, familiar: Sequence[Decoded], time_s: float) -> list[tuple[Tensor, Tensor]]:
        """The few beams that hold most of the familiar messages, each with the offsets [O] that are near theirs."""
        if not familiar:
            return []
        beams, found = torch.stack([one.beam for one in familiar]), list[tuple[Tensor, Tensor]]()
        apart = self._apart_hz(self.offsets_hz, torch.tensor([one.doppler_at(time_s) for one in familiar]))
        overlap, margin_hz = beams.conj() @ beams.T, tuning.FAMILIAR_MARGIN_LINES / self.format.symbol_s
        alike, left = power(overlap) > tuning.SAME_BEAM, torch.ones(len(beams), dtype=torch.bool)
        while left.any() and len(found) < tuning.FAMILIAR_BEAMS:
            centre = ((alike & left).sum(1) * left).argmax()
            members = alike[centre] & left
            beam = overlap[members, centre] @ beams[members]
            reach_hz = margin_hz + tuning.FAMILIAR_REACH_HZ / math.sqrt(members.sum())
            found.append((beam / beam.norm(), (apart[members] < reach_hz).any(0)))
            left &= ~members
        return found

    def _apart_hz(self, offsets_hz: Tensor, dopplers_hz: Tensor) -> Tensor:
        """How far each Doppler's comb lies from each offset, [D, O]."""
        spacings = (offsets_hz - dopplers_hz[:, None]) / self.format.spacing_hz
        return (spacings - spacings.round()).abs() * self.format.spacing_hz
