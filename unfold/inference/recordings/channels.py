"""Whether samples without a header were split into the right count of channels. Only the right count shows combs."""

import math

import numpy as np
import torch

from unfold.dsp.combs import median_levels
from unfold.link.band import Band
from unfold.numerics import power

KEPT_VALUES = 2**22  # 32 MB: a quarter of a second of 16 channels at 1 MHz
COMMON_COUNTS = (1, 2, 3, 4, 5, 8, 16)
FRAMES_PER_WINDOW = 32  # symbols, over which a packet's comb is summed
CLEAR_SIGMAS = 8.0  # noise reaches 5 in all the windows, beams and offsets
CLEAR_ADVANTAGE = 1.25  # over the count that was used. Half the right count still shows some of a comb


class ChannelCheck:
    """Keeps the start of a recording, less any silence, in the order in which it was stored."""

    def __init__(self, band: Band, channels: int) -> None:
        self.band, self.channels, self.kept, self.count = band, channels, list[np.ndarray](), 0

    def add(self, block: np.ndarray) -> None:
        if self.count < KEPT_VALUES and block.any():
            self.kept.append(block.reshape(-1))
            self.count += block.size

    def likelier_count(self, also: int) -> int | None:
        """Of the common counts and this one, that which shows a comb clearly better than the count used."""
        if not self.kept:
            return None
        values = torch.from_numpy(np.concatenate(self.kept))
        heights = {count: self._comb_sigmas(values, count) for count in {*COMMON_COUNTS, also, self.channels}}
        best = max(heights, key=heights.__getitem__)
        return best if heights[best] > max(CLEAR_SIGMAS, CLEAR_ADVANTAGE * heights[self.channels]) else None

    def _comb_sigmas(self, values: torch.Tensor, channels: int) -> float:
        """The highest comb in any beam and window, in deviations of the noise."""
        band, scenario = self.band, self.band.scenario
        size, offsets = round(scenario.symbol_s * band.rate_hz), scenario.symbol_samples // scenario.delay_bins
        window = size * FRAMES_PER_WINDOW * channels
        if len(values) < window:
            return 0.0
        frames = values[: len(values) // window * window].view(-1, FRAMES_PER_WINDOW, size, channels)
        frames = frames / frames.abs().max().clamp(min=1e-30)
        spectra = power(torch.fft.fft2(frames)).mean(1)  # [window, frequency, beam]
        lines_hz = band.offset_hz + torch.arange(scenario.delay_bins * offsets) * scenario.spacing_hz / offsets
        lines = spectra[:, (lines_hz / band.rate_hz * size).round().long() % size].unflatten(1, (-1, offsets))
        profile, floor = median_levels(lines)
        excess = torch.where(floor > 1e-9 * floor.max(), profile / floor - 1, 0.0)
        return float(excess.nan_to_num().max()) * math.sqrt(2 / math.pi * FRAMES_PER_WINDOW * scenario.delay_bins)
