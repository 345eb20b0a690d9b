"""The front end, which `whole` shares with other receivers."""

from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.front_end import Cleaned, suppress


def clean(samples: Tensor, grid: Grid, carriers: int) -> Cleaned:
    """From samples [B, time, Na] to a signal [B, Na, time] of unit power, without DC, carriers or interference."""
    return suppress(samples, Numerology(grid.bins, grid.length), carriers)
