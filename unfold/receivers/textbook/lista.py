"""LISTA: Gregor and LeCun, "Learning fast approximations of sparse coding" (ICML 2010).

    r = w + gamma C^H (y - C w)
    w = beta r max(1 - theta sigma / rms(r), 0)

C changes with every burst, so a layer learns the scalars gamma, theta and beta, and no matrix. sigma is the residual's
RMS at each angle. All delays share one support, so rms(r) is taken over l: this is the group soft threshold.
"""

from typing import Any

from torch import nn

from unfold.parts import Bounded, Iterate, Problem, Range, Scenario, UnfoldedReceiver, power


class ListaLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.constants = Bounded({"step": Range(0.7, 0, 2), "threshold": Range(1.0, 0, 4), "gain": Range(1.0, 0.5, 2)})

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, threshold, gain = self.constants()
        residual = problem.y - problem.operator.forward(state.w)
        r = state.w + step * problem.operator.adjoint(residual)
        sigma = (power(residual).mean((1, 2, 3), keepdim=True) + 1e-12).sqrt()
        rms = (power(r).mean(2, keepdim=True) + 1e-12).sqrt()
        return Iterate(r * (gain * (1 - threshold * sigma / rms).relu()), state.variance, state.memory)


class Lista(UnfoldedReceiver):
    def __init__(self, scenario: Scenario, layers: int = 8, **options: Any) -> None:
        super().__init__(scenario, [ListaLayer() for _ in range(layers)], **options)
