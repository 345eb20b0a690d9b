"""Whether samples were read with the right count of channels, and the right spacing. Only those show clear combs."""

import math
from collections.abc import Mapping

import numpy as np
import torch

from unfold.dsp.combs import median_levels
from unfold.link.band import Band
from unfold.numerics import power

KEPT_VALUES = 2**22  # 32 MB: a quarter of a second of 16 channels at 1 MHz
COMMON_COUNTS = (1, 2, 3, 4, 5, 8, 16)
FRAMES_PER_WINDOW = 32  # symbols, over which a packet's comb is summed
MESSAGE_WINDOWS = 2  # in a row. A message of 8 bytes fills so many, and other systems' bursts are mostly shorter
CLEAR_SIGMAS = 8.0  # noise reaches 5 in all the windows, beams and offsets
CLEAR_ADVANTAGE = 1.25  # over the count that was used. Half the right count still shows some of a comb
CLEAR_BAND_ADVANTAGE = 5.0  # over every other spacing. LoRa's chirps and regular impulses show combs at several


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
        heights = {count: _comb_sigmas(values, count, self.band) for count in {*COMMON_COUNTS, also, self.channels}}
        best = max(heights, key=heights.__getitem__)
        return best if heights[best] > max(CLEAR_SIGMAS, CLEAR_ADVANTAGE * heights[self.channels]) else None

    def likelier_band(self, bands: Mapping[str, Band]) -> str:
        """The key of the one that shows a comb far better than the others, and than the band used; or nothing."""
        if not (self.kept and bands):
            return ""
        values = torch.from_numpy(np.concatenate(self.kept))
        options = {"": self.band, **bands}
        heights = {key: _comb_sigmas(values, self.channels, band, MESSAGE_WINDOWS) for key, band in options.items()}
        best, second = sorted(heights, key=heights.__getitem__, reverse=True)[:2]
        return best if heights[best] > max(CLEAR_SIGMAS, CLEAR_BAND_ADVANTAGE * heights[second]) else ""


def _comb_sigmas(values: torch.Tensor, channels: int, band: Band, lasting: int = 1) -> float:
    """The highest comb in any beam that lasts for so many windows, in deviations of the noise."""
    scenario = band.scenario
    size, offsets = round(scenario.symbol_s * band.rate_hz), scenario.symbol_samples // scenario.delay_bins
    window = size * FRAMES_PER_WINDOW * channels
    if len(values) < lasting * window:
        return 0.0
    frames = values[: len(values) // window * window].view(-1, FRAMES_PER_WINDOW, size, channels)
    frames = frames / frames.abs().max().clamp(min=1e-30)
    spectra = power(torch.fft.fft2(frames)).mean(1)  # [window, frequency, beam]
    lines_hz = band.offset_hz + torch.arange(scenario.delay_bins * offsets) * scenario.spacing_hz / offsets
    lines = spectra[:, (lines_hz / band.rate_hz * size).round().long() % size].unflatten(1, (-1, offsets))
    floors = lines.median(2, keepdim=True).values  # of each line, or the edge of a wide signal would pass as a comb
    excess = median_levels(torch.where(floors > 1e-9 * floors.max(), lines / floors, 1.0))[0] - 1
    heights = excess.nan_to_num().flatten(1).amax(1).unfold(0, lasting, 1).amin(1)
    return float(heights.max()) * math.sqrt(2 / math.pi * FRAMES_PER_WINDOW * scenario.delay_bins)
