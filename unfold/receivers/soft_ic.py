"""Soft interference cancellation for a crowded beam: the symbols and the channels are estimated jointly.

    a = beam^H (w + C^H (y - C w))
    w = beam E[gain level | a, noise]

Each slot is one beam times M symbols, and all slots move at once. The mean is taken over the gain's size and phase,
and over the Doppler's multiple of the spacing. A slot that fits the alphabet badly is dropped before a search, which
then acquires it afresh. All layers share their constants.
"""

from typing import Any

from torch import nn
from torch.nn.functional import pad

from unfold.parts import Bounded, Iterate, Problem, Range, Scenario, UnfoldedReceiver, soft_amplitudes

CONSTANTS = {
    "step": Range(1.0, 0.5, 1.3),
    "noise_scale": Range(2.2, 0.3, 6),  # above 1, since slots that move together confirm each other's errors
    "distortion": Range(0.001, 0.0001, 0.1),  # the share of a packet's power that misses the levels
    "drop_above": Range(1.0, 0.5, 6),  # the squared distance from the levels, over the scaled noise
}


class SoftIcLayer(nn.Module):
    def __init__(self, constants: Bounded, drops: bool) -> None:
        super().__init__()
        self.constants, self.drops = constants, drops

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, noise_scale, distortion, drop_above = self.constants()
        seen = problem.operator.in_beams(problem.y - problem.operator.forward(state.w), state.w)
        soft, misfit = soft_amplitudes(
            seen.amplitudes, noise_scale * seen.noise, problem.levels, seen.turns, distortion
        )
        in_first_bin = (soft.mT[..., None] * seen.beams[:, None])[:, None]
        w = state.w + step * (pad(in_first_bin, [0, 0] * 3 + [0, state.w.shape[1] - 1]) - state.w)
        if self.drops:
            w = w * (misfit < drop_above)[:, None, None, :, None]
        return Iterate(w, state.variance, state.memory)


class SoftIc(UnfoldedReceiver):
    reads = "samples"

    def __init__(self, scenario: Scenario, layers: int = 20, **options: Any) -> None:
        options.setdefault("stop_early", True)
        searches, constants = options.setdefault("search_after", list(range(2, layers - 2, 2))), Bounded(CONSTANTS)
        stack = [SoftIcLayer(constants, index + 1 in searches[:-1]) for index in range(layers)]
        super().__init__(scenario, stack, **options)
