"""Prefix combining. A symbol with its prefix is many periods of its useful part, and their sum gains that much SNR.

For one start, `sum_periods` is one product. For many starts, `window_sums` makes each sum one difference.
"""

from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import phasor


def sum_periods(periods: Tensor, frequency: Tensor, time: Tensor, weights: Tensor) -> Tensor:
    """C weighted sums [..., C, X] of periods [..., P, X], without the phase that a frequency gives each period.

    `frequency` [..., C] is in cycles a sample. `time`, in samples, and `weights` broadcast to [..., C, P].
    """
    return (phasor(-frequency[..., None] * time) * weights) @ periods


def window_sums(periods: Tensor, count: int) -> Tensor:
    """The sum of every `count` consecutive periods, [..., P + 1 - count, X]."""
    sums = pad(periods, [0, 0, 1, 0]).cumsum(-2)
    return sums[..., count:, :] - sums[..., :-count, :]
