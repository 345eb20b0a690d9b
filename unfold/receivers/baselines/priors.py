"""The channel priors of the two-phase baselines. Tensors are [B, N, M(l), S, Na], real as in the paper's denoiser."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.link.scenario import Scenario


class Denoised(NamedTuple):
    real: Tensor
    imag: Tensor
    variance: Tensor  # the mean over Doppler
    prior: list[Tensor]  # for the next iteration


def angle_neighbours(x: Tensor, array_z: int) -> Tensor:
    """The sum over an angle's four neighbours on the torus."""
    own = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).unflatten(1, (-1, array_z))
    return x @ (own.roll(1, 1) + own.roll(-1, 1) + own.roll(1, 2) + own.roll(-1, 2)).flatten(1)  # quicker than gathers


class BernoulliGaussian(nn.Module):
    """GMMV-AMP (Ke, Gao et al., 2020): mean and variance by EM for each column, and sparsity rates from neighbours.

    With `common_support`, an entry's neighbours along l are all l, since they do share one support.
    The variance stays above `variance_floor` times the noise: in an empty column, EM would otherwise shrink it until
    every entry is active and fits the noise.
    """

    def __init__(self, scenario: Scenario, start_rate: float, variance_floor: float, common_support: bool) -> None:
        super().__init__()
        self.array_z, self.start_rate, self.common_support = scenario.array_z, start_rate, common_support
        self.variance_floor = nn.Parameter(torch.tensor(variance_floor), requires_grad=False)

    def start(self, variance: Tensor, shape: torch.Size) -> list[Tensor]:
        """The prior that gives entries the `variance` [B, 1, M, 1, Na]."""
        zero = torch.zeros_like(variance)
        return [variance.new_full(shape, self.start_rate), zero, zero.clone(), variance / self.start_rate]

    def forward(self, real: Tensor, imag: Tensor, tau: Tensor, prior: list[Tensor]) -> Denoised:
        rate, mean_real, mean_imag, spread = prior
        total = tau + spread
        distance = (real - mean_real).square() + (imag - mean_imag).square()
        evidence = (real.square() + imag.square()) / tau - distance / total + (tau / total).log()
        support = torch.sigmoid((evidence + rate.logit(1e-7)).clamp(-30, 30))
        shrinkage = spread / total
        on_real, on_imag = torch.lerp(mean_real, real, shrinkage), torch.lerp(mean_imag, imag, shrinkage)
        variance = support * (shrinkage * tau + (1 - support) * (on_real.square() + on_imag.square()))

        def column_mean(x: Tensor) -> Tensor:
            return (support * x).sum((1, 3), keepdim=True) / support.sum((1, 3), keepdim=True)

        spread = column_mean((on_real - mean_real).square() + (on_imag - mean_imag).square() + shrinkage * tau)
        spread = torch.maximum(spread, self.variance_floor * tau.mean(3, keepdim=True)).clamp(min=1e-12)
        prior = [self.rates(support), column_mean(on_real), column_mean(on_imag), spread]
        return Denoised(support * on_real, support * on_imag, variance.mean(1), prior)

    def rates(self, support: Tensor) -> Tensor:
        if self.common_support:
            along_l, bins = support.sum(2, keepdim=True), support.shape[2]
            return (along_l - support + angle_neighbours(along_l, self.array_z) / bins) / (bins + 3)
        return (support.roll(1, 2) + support.roll(-1, 2) + angle_neighbours(support, self.array_z)) / 6


class PatternCoupled(nn.Module):
    """ConvSBL (Shen et al., 2022), reconstructed from its abstract and from pattern-coupled sparse Bayesian learning.

    An entry's precision is alpha convolved with a cross: centre 1, arms `beta` over the angles, and `doppler_beta`
    over Doppler. With `common_support`, all l share one alpha. `b` is relative to the starting variance.
    """

    def __init__(
        self, scenario: Scenario, a: float, b: float, beta: float, common_support: bool, doppler_beta: float
    ) -> None:
        super().__init__()
        self.array_z, self.common_support = scenario.array_z, common_support
        self.settings = nn.Parameter(torch.tensor([a, b, beta, doppler_beta]), requires_grad=False)

    def start(self, variance: Tensor, shape: torch.Size) -> list[Tensor]:
        """The prior that gives entries the `variance` [B, 1, M, 1, Na]."""
        variance, (_, b, _, _) = variance.mean(2, keepdim=True), self.settings
        size = (shape[0], shape[1], 1 if self.common_support else shape[2], *shape[3:])
        return [variance.reciprocal().expand(size).contiguous(), b * variance.mean(-1, keepdim=True)]

    def forward(self, real: Tensor, imag: Tensor, tau: Tensor, prior: list[Tensor]) -> Denoised:
        precision, b = prior
        shrinkage = (1 + precision * tau).reciprocal()
        real, imag, variance = real * shrinkage, imag * shrinkage, tau * shrinkage
        second_moment = real.square() + imag.square() + variance
        if self.common_support:
            second_moment = second_moment.mean(2, keepdim=True)
        a, _, _, _ = self.settings
        alpha = a / (b + self.convolve(second_moment))
        return Denoised(real, imag, variance.mean(1), [self.convolve(alpha), b])

    def convolve(self, x: Tensor) -> Tensor:
        _, _, beta, doppler_beta = self.settings
        return x + beta * angle_neighbours(x, self.array_z) + doppler_beta * (x.roll(1, 1) + x.roll(-1, 1))
