"""Learned AMP: Borgerding, Schniter and Rangan, "AMP-inspired deep networks for sparse linear inverse problems"
(IEEE Transactions on Signal Processing, 2017).

    v = y - C w + b v
    r = w + gamma C^H v
    w = beta r max(1 - alpha sigma / rms(r), 0)

sigma is the RMS of v at each angle. The Onsager term b is the threshold's divergence over the NQ observations; it makes
the error in r Gaussian. A layer learns gamma, alpha and beta. All delays share one support, so rms(r) is taken over l.
"""

from typing import Any

from torch import nn

from unfold.parts import Bounded, Iterate, Problem, Range, Scenario, UnfoldedReceiver, power


class LampLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.constants = Bounded({"step": Range(0.9, 0, 2), "threshold": Range(1.2, 0, 4), "gain": Range(1.0, 0.5, 2)})

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, threshold, gain = self.constants()
        _, doppler_bins, delay_bins, frames, _ = problem.y.shape
        v = problem.y - problem.operator.forward(state.w) + state.memory
        r = state.w + step * problem.operator.adjoint(v)
        sigma = (power(v).mean((1, 2, 3), keepdim=True) + 1e-12).sqrt()
        ratio = threshold * sigma / (power(r).mean(2, keepdim=True) + 1e-12).sqrt()
        shrinkage = gain * (1 - ratio).relu()
        divergence = shrinkage + gain * ratio * (ratio < 1) / (2 * delay_bins)
        onsager = step * divergence.sum((1, 3), keepdim=True) / (doppler_bins * frames)
        return Iterate(r * shrinkage, state.variance, onsager * v)


class Lamp(UnfoldedReceiver):
    def __init__(self, scenario: Scenario, layers: int = 8, **options: Any) -> None:
        super().__init__(scenario, [LampLayer() for _ in range(layers)], **options)
