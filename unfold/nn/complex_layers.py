"""Complex layers after Trabelsi et al., "Deep Complex Networks" (2018).

C complex channels are 2C real ones, each real part beside its imaginary part. The complex ReLU is then the real one.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn


class ComplexConv(nn.Module):
    """A complex convolution without bias, as one real convolution."""

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(2, outputs, inputs, size, size) / math.sqrt(inputs * size * size))
        self.padding = size // 2

    def forward(self, x: Tensor) -> Tensor:
        real, imag = self.weight.unbind()
        weight = torch.stack([torch.stack([real, -imag], dim=2), torch.stack([imag, real], dim=2)], dim=1)
        return nn.functional.conv2d(x, weight.flatten(2, 3).flatten(0, 1), padding=self.padding)


class SumOverRanks(torch.autograd.Function):
    """A tensor's sum over all processes. Every process's loss then depends on it, so its gradient is summed too."""

    @staticmethod
    def forward(_: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(_: Any, *gradients: Tensor) -> Tensor:
        return SumOverRanks.apply(*gradients)


class ComplexBatchNorm(nn.Module):
    """Whiten each channel's real and imaginary parts together, then apply a learned 2 x 2 matrix and a shift.

    If it is `synchronised`, a training batch's statistics are those of all processes, as in `nn.SyncBatchNorm`.
    """

    running_mean: Tensor
    running_covariance: Tensor

    def __init__(self, channels: int, momentum: float = 0.05) -> None:
        super().__init__()
        self.momentum, self.synchronised = momentum, False
        identity = torch.eye(2).repeat(channels, 1, 1)
        self.weight = nn.Parameter(identity / math.sqrt(2))
        self.bias = nn.Parameter(torch.zeros(channels, 2, 1))
        self.register_buffer("running_mean", torch.zeros(channels, 2, 1))
        self.register_buffer("running_covariance", identity)

    def affine(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The whole map as a matrix [C, 2, 2] and a shift [C, 2, 1]."""
        rr, ri, ii = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
        epsilon = 1e-5 * (1 + rr + ii)
        rr, ii = rr + epsilon, ii + epsilon
        root = (rr * ii - ri * ri).sqrt()
        inverse_root = (
            torch.stack([ii + root, -ri, -ri, rr + root], dim=1) / (root * (rr + ii + 2 * root).sqrt())[:, None]
        )
        matrix = self.weight @ inverse_root.view(-1, 2, 2)
        return matrix, self.bias - matrix @ mean

    def forward(self, x: Tensor) -> Tensor:
        pairs = x.transpose(0, 1).reshape(self.weight.shape[0], 2, -1)
        mean, covariance = self.running_mean, self.running_covariance
        if self.training:
            mean = self._pooled(pairs.mean(-1, keepdim=True), pairs.shape[-1])
            centred = pairs - mean
            covariance = self._pooled(centred @ centred.mT / pairs.shape[-1], pairs.shape[-1])
            self._track(mean.detach(), covariance.detach())
        matrix, shift = self.affine(mean, covariance)
        return torch.baddbmm(shift, matrix, pairs).view(x.shape[1], x.shape[0], x.shape[2], x.shape[3]).transpose(0, 1)

    def _pooled(self, mean: Tensor, count: int) -> Tensor:
        """The mean over all processes, from this one's over `count` values."""
        if not torch.jit.is_scripting() and self.synchronised:
            sums = SumOverRanks.apply(count * torch.cat([mean.flatten(), mean.new_ones(1)]))
            mean = (sums[:-1] / sums[-1]).view_as(mean)
        return mean

    def _track(self, mean: Tensor, covariance: Tensor) -> None:
        # These statistics are saved with the weights, so a non-finite batch must not reach them either.
        finite = covariance.isfinite().all()
        self.running_mean.lerp_(torch.where(finite, mean, self.running_mean), self.momentum)
        self.running_covariance.lerp_(torch.where(finite, covariance, self.running_covariance), self.momentum)


def synchronise_norms(model: nn.Module, synchronised: bool) -> None:
    for module in model.modules():
        if isinstance(module, ComplexBatchNorm):
            module.synchronised = synchronised
