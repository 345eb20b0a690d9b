"""The antennas' covariance at each frequency offset from the subcarriers, in which a packet's comb shows."""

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


def _blocks(samples: int, grid: Grid) -> tuple[int, int]:
    """The count of offsets, and the FFT's bins in each."""
    offsets = 2 * grid.length // grid.bins
    return offsets, -(-samples // (grid.bins * offsets))
