"""The linear step (DDAI): lines 3 to 10 of Algorithm 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import power
from unfold.sensing.operator import SensingOperator


class Gaussian(NamedTuple):
    """Means of W with their variances."""

    mean: Tensor  # [B, N, M, S, Na] complex
    variance: Tensor  # [B, M, S, Na], the mean over k


class Residual(NamedTuple):
    """GAMP's scaled residual g and its precision tau^g, both [B, N, M, Q, Na], or broadcastable to that."""

    scaled: Tensor
    precision: Tensor


def output_step(
    operator: SensingOperator, y: Tensor, w: Gaussian, previous: Tensor, noise_variance: Tensor
) -> Residual:
    """Lines 3 to 8. With Gaussian noise they reduce to g = (y - p) / (tau^p + sigma^2)."""
    variance = predicted_variance(operator, w)
    precision = (variance + noise_variance).reciprocal().contiguous()
    return Residual((y - operator.forward(w.mean) + variance * previous) * precision, precision)


def input_step(operator: SensingOperator, mean: Tensor, residual: Residual) -> Gaussian:
    """Lines 9 and 10: each entry of W, as if seen alone in Gaussian noise (`gampout`)."""
    variance = operator.adjoint_power(residual.precision.expand(residual.scaled.shape)).clamp(min=1e-8).reciprocal()
    return Gaussian(torch.addcmul(mean, operator.adjoint(residual.scaled), variance[:, None].to(mean.dtype)), variance)


def estimate_noise(residual: Residual, noise_variance: Tensor) -> Tensor:
    """The EM update `pstart` for each l and angle apart, [B, 1, M, 1, Na]; the paper takes their mean.

    Here y - r = sigma^2 g, and tau^r = sigma^2 (1 - sigma^2 tau^g).
    """
    excess = (power(residual.scaled) - residual.precision).sum(1, keepdim=True).mean(3, keepdim=True)
    return noise_variance + noise_variance.square() * excess / residual.scaled.shape[1]


def first_residual(operator: SensingOperator, w: Gaussian, noise_variance: Tensor) -> Residual:
    """g = 0, with the precision that the first iteration will find, so that damping has something to start from."""
    scaled = w.mean.new_zeros(operator.forward_power(w.variance).shape)
    return Residual(scaled, (predicted_variance(operator, w) + noise_variance).reciprocal().contiguous())


def predicted_variance(operator: SensingOperator, w: Gaussian) -> Tensor:
    """tau^p. On real paths it is one value for each angle, which saves passes over every sample."""
    variance = operator.forward_power(w.variance * w.mean.shape[1])
    return variance if operator.paths is None else variance[:, :1, :1, :1]
