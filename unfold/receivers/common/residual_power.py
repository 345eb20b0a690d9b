"""The residual power: how much of a burst a result leaves unexplained."""

import torch
from torch import Tensor

from unfold.receivers.common.observation import NOISE_FLOOR


def unexplained_db(residual: Tensor) -> Tensor:
    """The power of a residual [B, ..., Na] over its noise, [B], for a burst that had a mean power near 1.

    The noise is the median eigenvalue of the array's covariance: what is left of a signal comes from few directions.
    """
    flat = residual.detach().flatten(1, -2).nan_to_num(0.0, 0.0, 0.0).to(torch.complex128)
    powers = torch.linalg.eigvalsh(flat.mH @ flat / flat.shape[1]).clamp(min=NOISE_FLOOR)
    return (10 * (powers.mean(1) / powers.median(1).values).log10()).to(residual.real.dtype)
