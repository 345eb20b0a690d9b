"""Prefix combining. A symbol with its prefix is many periods of its useful part, and their sum gains that much SNR.

For one start, `sum_periods` is one product. For many starts, `running_sums` makes each sum one difference.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.numerics import phasor


def sum_periods(periods: Tensor, frequency: Tensor, time: Tensor, weights: Tensor) -> Tensor:
    """C weighted sums [..., C, X] of periods [..., P, X], without the phase that a frequency gives each period.

    `frequency` [..., C] is in cycles a sample. `time`, in samples, and `weights` broadcast to [..., C, P].
    """
    return (phasor(-frequency[..., None] * time) * weights) @ periods


def running_sums(periods: Tensor) -> Tensor:
    """Entry p of the result [..., P + 1, X] is the sum of the first p of periods [..., P, X]."""
    return pad(periods, [0, 0, 1, 0]).cumsum(-2)


def window_sums(periods: Tensor, count: int) -> Tensor:
    """The sum of every `count` consecutive periods, [..., P + 1 - count, X]."""
    sums = running_sums(periods)
    return sums[..., count:, :] - sums[..., :-count, :]


def symbols_at(sums: Tensor, first: Tensor, grid: Grid) -> Tensor:
    """The combined periods [..., S, M] of symbols that begin at the samples `first` [..., S].

    `sums` [..., time] are the flattened `running_sums` of the same streams.
    """
    index = (first[..., None] + torch.arange(grid.bins, device=sums.device)).flatten(-2)
    return (sums.gather(-1, index + grid.span) - sums.gather(-1, index)).unflatten(-1, (-1, grid.bins))
