"""Soft symbols from amplitudes whose common scale, the device's gain, is unknown."""

import torch
from torch import Tensor


def fit_scale(amplitude: Tensor, variance: Tensor, levels: Tensor, points: int = 48) -> Tensor:
    """Compute soft symbols from amplitudes whose common gain is unknown.

    The model is `amplitude = s * level + noise`, with one scale s for all M symbols. The result is averaged over a
    log-uniform grid of scales.

    Args:
        amplitude: The real amplitudes of each device's symbols, `[..., M]`.
        variance: The noise variance of the amplitudes. It must broadcast to `[..., M]`.
        levels: The positive, increasing levels of the alphabet at unit mean power, `[A]`.
        points: The number of scales in the grid.

    Returns:
        The log-probability of each level, `[..., M, A]`.
    """
    rms = (amplitude.square().mean(-1, keepdim=True) + 1e-12).sqrt()
    # From a device that sent only the top level, to one whose mean power is a quarter of the alphabet's.
    low = -levels[-1].log()
    step = (0.7 - low) / (points - 1)
    grid = (low + step * torch.arange(points, device=levels.device)).exp()
    precision = -0.5 / (variance / rms.square() + (0.5 * step).square())  # the grid's own error joins the noise
    centres = torch.outer(levels, grid)[..., None]  # the grid and the alphabet lead, for long inner loops
    log = ((amplitude / rms).flatten() - centres).square() * precision.expand_as(amplitude).flatten()
    best = log.detach().amax(0)
    likelihood = (log - best).clamp(min=-40.0).exp()
    total = likelihood.sum(0)
    belief = (total.log() + best).unflatten(1, (-1, amplitude.shape[-1])).sum(-1).log_softmax(0).clamp(min=-40.0).exp()
    weight = (belief[..., None] / total.unflatten(1, (-1, amplitude.shape[-1]))).flatten(1)
    probabilities = (likelihood * weight).sum(1).T.reshape(list(amplitude.shape) + [levels.shape[0]])
    return probabilities.log()
