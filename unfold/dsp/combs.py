"""The comb statistic. With its prefix, a device is a comb of M lines, each 1/Tsym wide, at one offset and in one beam.

Receivers take the mean over the lines, which is the most sensitive. Checks of raw input take the median, which no tone
can raise.
"""

import math

import torch
from torch import Tensor

from unfold.dsp.grid import Grid


def covariance_by_offset(signal: Tensor, grid: Grid) -> Tensor:
    """The antennas' covariance [B, O, Na, Na] at each of O offsets within the spacing, two to a line's width."""
    offsets, width = _blocks(signal.shape[2], grid)
    spectrum = torch.fft.fft(signal, n=grid.bins * offsets * width).unflatten(2, (grid.bins, offsets, width))
    blocks = spectrum.permute(0, 3, 1, 2, 4).flatten(3)
    return blocks @ blocks.mH / (blocks.shape[3] * signal.shape[2])


def offsets_of(samples: int, grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets [O] in cycles a sample, and the shape of a comb's line at each, [O, O]."""
    offsets, width = _blocks(samples, grid)
    place = (torch.arange(offsets, dtype=like.dtype, device=like.device) * width + (width - 1) / 2) / (offsets * width)
    apart = place[:, None] - place
    line = ((apart - apart.round()) * grid.length / grid.bins).sinc().square()
    return (place - place.round()) / grid.bins, line / line.sum(1, keepdim=True)


def under_lines(covariance: Tensor, line: Tensor) -> Tensor:
    """The covariance [B, O, Na, Na] that a comb at each offset sees, given the `line` of `offsets_of`."""
    pairs = torch.view_as_real(covariance)
    return torch.view_as_complex((line @ pairs.flatten(2)).view(pairs.shape))


def comb_levels(covariance: Tensor, waves: Tensor) -> Tensor:
    """The power [B, O, G] at each offset in each of the beams `waves` [B, G, Na]. Its median is the noise."""
    outer = torch.view_as_real(waves[..., None] * waves.conj().resolve_conj()[..., None, :])
    return torch.view_as_real(covariance).flatten(2) @ outer.flatten(-3).mT


def comb_deviation(samples: int, grid: Grid) -> float:
    """The standard deviation of a level over its floor, in noise alone."""
    return math.sqrt(2 / 3 * grid.length / (samples * grid.bins))  # 2/3 is the integral of sinc^4


def median_levels(lines: Tensor) -> tuple[Tensor, Tensor]:
    """From powers [C, M, O, ...] by subcarrier and offset: each comb's level [C, O, ...], and its floor [C, 1, ...]."""
    level = lines.median(1).values
    return level, level.median(1, keepdim=True).values


def is_local_peak(level: Tensor, axes: list[int]) -> Tensor:
    """Whether each entry is as high as its neighbours along these axes, which are cyclic."""
    around = level
    for axis in axes:
        around = torch.maximum(around, torch.maximum(around.roll(1, axis), around.roll(-1, axis)))
    return level == around


def _blocks(samples: int, grid: Grid) -> tuple[int, int]:
    """The count of offsets, and the FFT's bins in each."""
    offsets = 2 * grid.length // grid.bins
    return offsets, -(-samples // (grid.bins * offsets))
