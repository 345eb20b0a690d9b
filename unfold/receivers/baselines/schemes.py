"""What tells the two-phase baselines apart: their constants, their channel priors and their detectors.

Tensors are [1, N, M(l), S, Na], and real as in the paper's denoiser. scripts/tune.py chose the defaults.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.receivers.baselines.data_detectors import gamp_detector, mp_detector

Coupling = tuple[int, bool]  # the array's size along z, and `common_support`


@dataclass(frozen=True)
class Gmmv:
    """GMMV-AMP (Ke, Gao et al., 2020), then GAMP on the data frame.

    EM gives each column's mean and variance, and an entry's sparsity rate comes from its neighbours.
    """

    common_support: bool = True  # an entry's neighbours along l are all l, since they do share one support
    start_rate: float = 0.0014
    variance_floor: float = 60.0  # over the noise. EM would shrink an empty column's variance until it fits the noise
    noise_by_column: bool = True
    damping: float = 0.3  # the weight of the new value
    iterations: int = 25
    activity_threshold: float = 8.0
    detector_damping: float = 0.3
    energy_threshold: float = 0.05
    predict_undamped: bool = True

    detector = staticmethod(gamp_detector)

    def start(self, variance: Tensor, shape: torch.Size) -> list[Tensor]:
        """The constants of `denoise`, and then the prior that gives entries the `variance` [1, 1, M, 1, Na]."""
        floor, zero = variance.new_tensor(self.variance_floor), torch.zeros_like(variance)
        return [floor, variance.new_full(shape, self.start_rate), zero, zero, variance / self.start_rate]

    @staticmethod
    def denoise(coupling: Coupling, inputs: list[Tensor]) -> list[Tensor]:
        """From r's parts, tau, the constants and the prior, to H's parts, its variance and the next prior."""
        (array_z, common_support), (real, imag, tau, floor, rate, mean_real, mean_imag, spread) = coupling, inputs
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
        spread = torch.maximum(spread, floor * tau.mean(3, keepdim=True)).clamp(min=1e-12)
        if common_support:
            along_l, bins = support.sum(2, keepdim=True), support.shape[2]
            rate = (along_l - support + angle_neighbours(along_l, array_z) / bins) / (bins + 3)
        else:
            rate = (support.roll(1, 2) + support.roll(-1, 2) + angle_neighbours(support, array_z)) / 6
        prior = [rate, column_mean(on_real), column_mean(on_imag), spread]
        return [support * on_real, support * on_imag, variance.mean(1), *prior]


@dataclass(frozen=True)
class ConvSbl:
    """ConvSBL-GAMP (Shen et al., 2022), then the MP detector on the data frame. Its methods are those of `Gmmv`.

    It is reconstructed from its abstract, and from pattern-coupled sparse Bayesian learning. An entry's precision is
    alpha convolved with a cross: centre 1, arms `beta` over the angles, and `doppler_beta` over Doppler.
    """

    common_support: bool = True  # all l share one alpha
    a: float = 1.0
    b: float = 0.003  # relative to the starting variance
    beta: float = 0.001
    doppler_beta: float = 0.0
    damping: float = 0.7
    iterations: int = 150
    activity_threshold: float = 2.5
    detector_damping: float = 0.6
    energy_threshold: float = 0.05
    predict_undamped: bool = True

    noise_by_column, detector = False, staticmethod(mp_detector)

    def start(self, variance: Tensor, shape: torch.Size) -> list[Tensor]:
        variance = variance.mean(2, keepdim=True)
        constants = variance.new_tensor([self.a, self.b * float(variance.mean()), self.beta, self.doppler_beta])
        size = (*shape[:2], 1 if self.common_support else shape[2], *shape[3:])
        return [constants, variance.reciprocal().expand(size)]

    @staticmethod
    def denoise(coupling: Coupling, inputs: list[Tensor]) -> list[Tensor]:
        (array_z, common_support), (real, imag, tau, (a, b, beta, doppler_beta), precision) = coupling, inputs

        def convolve(x: Tensor) -> Tensor:
            return x + beta * angle_neighbours(x, array_z) + doppler_beta * (x.roll(1, 1) + x.roll(-1, 1))

        shrinkage = (1 + precision * tau).reciprocal()
        real, imag, variance = real * shrinkage, imag * shrinkage, tau * shrinkage
        second_moment = real.square() + imag.square() + variance
        if common_support:
            second_moment = second_moment.mean(2, keepdim=True)
        return [real, imag, variance.mean(1), convolve(a / (b + convolve(second_moment)))]


# As their authors published them, the estimators share no support over l, and GMMV's variance has no floor.
GMMV_PUBLISHED: dict[str, Any] = {"common_support": False, "variance_floor": 0.0, "iterations": 12}
GMMV_PUBLISHED |= {"start_rate": 0.0004, "activity_threshold": 1.0}
CONVSBL_PUBLISHED: dict[str, Any] = {"common_support": False, "a": 1.1, "damping": 0.9, "iterations": 75}


def angle_neighbours(x: Tensor, array_z: int) -> Tensor:
    """The sum over an angle's four neighbours on the torus."""
    own = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).unflatten(1, (-1, array_z))
    return x @ (own.roll(1, 1) + own.roll(-1, 1) + own.roll(1, 2) + own.roll(-1, 2)).flatten(1)  # quicker than gathers
