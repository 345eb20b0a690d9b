"""A transmitter's amplifier as a curve of complex gain against amplitude."""

import torch
from torch import Tensor

from unfold.dsp import tuning
from unfold.numerics import power


def amplified(periods: Tensor, curve: Tensor) -> Tensor:
    """Pass packets [B, S, K, T, M] through a curve [knots]. Each packet drives it relative to its own RMS.

    The part of the output that follows the input keeps a gain of 1, so the curve's own scale does not matter.
    """
    level = power(periods).sum(2, keepdim=True)
    drive = (level / (level.mean((3, 4), keepdim=True) + 1e-20) + 1e-12).sqrt().detach()
    place = (drive * ((curve.shape[0] - 1) / tuning.LAST_KNOT)).clamp(max=curve.shape[0] - 1.001)
    knot = place.long()
    gain, weight = torch.addcmul(curve[knot], curve.diff()[knot], (place - knot).to(curve.dtype)), drive.square()
    return periods * (gain * (weight.sum((3, 4), keepdim=True) / (gain * weight).sum((3, 4), keepdim=True)))
