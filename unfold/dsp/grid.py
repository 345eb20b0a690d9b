"""The sizes that every step of a receiver of raw samples needs."""

import math
from typing import NamedTuple

from unfold.link.scenario import Scenario


class Grid(NamedTuple):
    """The sizes of an OFDM symbol and of the array, as the model of a real path needs them."""

    bins: int  # M
    length: int  # the samples of an OFDM symbol with its prefix
    span: int  # those that are summed: its whole periods
    guard: int  # those left out before them. The rest are split between the ends, where other symbols reach
    shifts: int  # the Doppler's range holds this many spacings, or multiples of 1/Tsym if there is one period
    array_z: int
    array_y: int


def grid_of(scenario: Scenario, doppler_hz: float) -> Grid:
    bins, length = scenario.delay_bins, scenario.symbol_samples
    span, step = length // bins * bins, bins if length >= 2 * bins else length
    shifts = min(max(math.ceil(2 * doppler_hz * scenario.sample_s * step), 1), step)
    return Grid(bins, length, span, (length - span) // 2, shifts, scenario.array_z, scenario.array_y)
