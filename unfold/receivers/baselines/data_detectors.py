"""Detectors for one data frame: y = A t + noise, with A [rows, symbols] and y whitened. Both return logits."""

import torch
from torch import Tensor

from unfold.numerics import power


def gamp_detector(matrix: Tensor, y: Tensor, levels: Tensor, damping: float, iterations: int = 40) -> Tensor:
    """GAMP with the alphabet as its prior. `damping` is the weight of the new value."""
    matrix_power = power(matrix)
    mean, variance = levels.mean().expand(matrix.shape[1]), levels.var(correction=0).expand(matrix.shape[1])
    scaled = torch.zeros_like(y)
    for _ in range(iterations):
        spread = matrix_power @ variance
        precision = 1 / (spread + 1)
        scaled = scaled + damping * ((y - matrix @ mean.to(y.dtype) + spread * scaled) * precision - scaled)
        information = precision @ matrix_power + 1e-12
        seen = mean + (scaled.conj() @ matrix).real / information
        logits = -(seen[:, None] - levels).square() * information[:, None]
        new_mean, new_variance = _moments(logits.softmax(-1), levels)
        mean, variance = mean.lerp(new_mean, damping), variance.lerp(new_variance, damping)
    return logits


def mp_detector(matrix: Tensor, y: Tensor, levels: Tensor, damping: float, iterations: int = 30) -> Tensor:
    """Message passing after Raviteja et al. (2018): each observation treats the other symbols as Gaussian."""
    matrix_power = power(matrix)
    # The alphabet leads: a softmax over a short last axis is many times slower.
    messages = torch.full_like(matrix_power, 1 / len(levels)).expand(len(levels), -1, -1)
    column = levels[:, None, None]
    for _ in range(iterations):
        mean, variance = _moments(messages.movedim(0, -1), levels)
        signal, spread = matrix * mean, matrix_power * variance
        alone = (y - signal.sum(1))[:, None] + signal
        noise = (spread.sum(1, keepdim=True) - spread).clamp(min=0) + 1
        linear, square = 2 * (alone * matrix.conj()).real / noise, matrix_power / noise
        evidence = linear * column - square * column.square()
        logits = evidence.sum(1, keepdim=True)
        if (logits.softmax(0).amax(0) > 0.99).all():
            break
        messages = messages.lerp((logits - evidence).softmax(0), damping)
    return logits[:, 0].T


def _moments(probabilities: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    mean = probabilities @ levels
    return mean, (probabilities @ levels.square() - mean.square()).clamp(min=0)
