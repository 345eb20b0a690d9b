"""The residual power: how much of a burst a result leaves unexplained."""

import torch
from torch import Tensor

from unfold.dsp.observation import NOISE_FLOOR
from unfold.dsp.slots import fixed_shapes
from unfold.numerics import power


def unexplained_db(residual: Tensor, noise: Tensor | None = None, antennas: int = 1) -> Tensor:
    """The power of a residual [B, ..., Na] over its noise, [B], for a burst that had a mean power near 1.

    The noise is the median eigenvalue of the array's covariance: what is left of a signal comes from few directions.
    Or it is given, and the residual has only some of the beams of so many `antennas`. The others hold that noise.
    """
    if noise is not None:
        levels = power(residual.detach()).flatten(1, -2).mean(1)
        excess = ((levels / noise[:, None] - 1) * (levels > 0)).sum(1)
        return 10 * (1 + excess / antennas).clamp(min=1.0).log10()
    flat = residual.detach().flatten(1, -2).nan_to_num(0.0, 0.0, 0.0).to(torch.complex128)
    powers = torch.linalg.eigvalsh(flat.mH @ flat / flat.shape[1]).clamp(min=NOISE_FLOOR)
    return (10 * (powers.mean(1) / powers.median(1).values).log10()).to(residual.real.dtype)


def trusted_share(y: Tensor, left: Tensor) -> Tensor:
    """1 for each burst [B], unless subtracting its estimate from y leaves more than y: the layers have then diverged.

    Such a burst gets the factor, below 1, by which its estimate would fit y best.
    """
    fits = power(left).sum((1, 2, 3, 4)) <= 1.02 * power(y).sum((1, 2, 3, 4))
    if not fixed_shapes() and bool(fits.all()):
        return fits.to(y.real.dtype)
    fitted = y - left
    best = (fitted.conj() * y).real.sum((1, 2, 3, 4)) / power(fitted).sum((1, 2, 3, 4)).clamp(min=1e-30)
    return torch.where(fits, 1.0, best.nan_to_num(0.0).clamp(0.0, 0.5))
