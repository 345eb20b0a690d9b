"""OAMP-Net: He, Wen, Jin and Li, "A model-driven deep learning network for MIMO detection" (GlobalSIP 2018).

    v = max(|y - C w|^2 - NQ sigma^2, 0) / tr(C C^H)
    G = C^H (v C C^H + sigma^2 I)^-1, scaled so that tr(G C) is the number of unknowns, n
    r = w + gamma G (y - C w)
    tau = theta (v tr((I - G C)(I - G C)^H) + sigma^2 tr(G G^H)) / n
    w = E[w | r, tau]

Each angle has its own v and tau. The prior is Bernoulli-Gaussian, with one support for all delays. A layer learns
gamma, theta, and the prior's odds and variance.
"""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.parts import Bounded, Iterate, Problem, Range, Scenario, UnfoldedReceiver, power

CONSTANTS = {
    "step": Range(0.9, 0, 2),
    "variance_scale": Range(1.2, 0.2, 6),
    "prior_log_odds": Range(-2, -12, 6),
    "prior_log_variance": Range(3, -3, 8),  # relative to the power of y
}


class OampLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.constants = Bounded(CONSTANTS)

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, scale, log_odds, log_variance = self.constants()
        y, operator, noise, unknowns, _ = problem
        residual = y - operator.forward(state.w)
        trace = total(operator.forward_power(torch.full_like(state.variance[..., :1], y.shape[1])))
        v = (total(power(residual) - noise) / (trace + 1e-6)).clamp(min=0.0) + 0.01 * noise
        correction, values = operator.lmmse(residual, noise / v)
        inverse = (values + noise / v).reciprocal()
        gain = unknowns / (total(inverse * values) + 1e-6)
        r, inverse = state.w + step * gain * correction, gain * inverse
        spread = v * (total((inverse * values).square()) - unknowns).relu() + noise * total(inverse.square() * values)
        tau = scale * spread / unknowns.clamp(min=1.0) + 1e-9

        wiener = log_variance.exp() / (log_variance.exp() + tau)
        evidence = (wiener * power(r) / tau - (log_variance.exp() / tau).log1p()).sum(2, keepdim=True)
        return Iterate(r * (wiener * (evidence + log_odds).sigmoid()), state.variance, state.memory)


def total(x: Tensor) -> Tensor:
    """The sum over the NQ observations of a delay, as a mean over the delays."""
    return x.sum((1, 3), keepdim=True).mean(2, keepdim=True)


class Oamp(UnfoldedReceiver):
    def __init__(self, scenario: Scenario, layers: int = 8, **options: Any) -> None:
        super().__init__(scenario, [OampLayer() for _ in range(layers)], **options)
