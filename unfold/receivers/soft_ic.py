"""Soft interference cancellation for a crowded beam: the symbols and the channels are estimated jointly.

    a = beam^H (w + C^H (y - C w))
    w = beam E[gain level | a, noise]

Each slot is one beam times M symbols, and all slots move at once. The mean is taken over the gain's size and phase,
and over the Doppler's multiple of the spacing. A slot that fits the alphabet badly is dropped before a search, which
then acquires it afresh. All layers share their constants.
"""

from typing import Any

from torch import nn

from unfold.parts import Bounded, Iterate, Problem, Range, Scenario, UnfoldedReceiver, power, soft_amplitudes

CONSTANTS = {
    "step": Range(1.0, 0.5, 1.3),
    "noise_scale": Range(2.2, 0.3, 6),  # above 1, since slots that move together confirm each other's errors
    "distortion": Range(0.001, 0.0001, 0.1),  # the share of a packet's power that misses the levels
    "drop_above": Range(1.0, 0.5, 6),  # the squared distance from the levels, over the scaled noise
}
CROWDING = 0.7  # shortens the step of slots that share a comb. They move at once, and would overshoot together
TOLERATED = 0.03  # a slot whose misfit is under this share of its power is a real path, whatever bends its levels


class SoftIcLayer(nn.Module):
    def __init__(self, constants: Bounded, pilots: int, drops: bool) -> None:
        super().__init__()
        self.crowding, self.tolerated = CROWDING, TOLERATED
        self.constants, self.pilots, self.drops = constants, pilots, drops

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, noise_scale, distortion, drop_above = self.constants()
        seen = problem.operator.last_measured()
        noise, is_pilot = noise_scale * seen.noise, seen.symbols < self.pilots
        soft, misfit = soft_amplitudes(seen.amplitudes, noise, problem.levels, seen.turns, distortion, is_pilot)
        step = step / (1 + self.crowding * seen.load[:, None, None])
        w = state.w + step * (problem.operator.from_beams(soft) - state.w)
        if self.drops:
            share = noise.mean(2) / (power(seen.amplitudes).mean(2) + 1e-12)
            w = w * (misfit * (share + distortion) < drop_above * (share + self.tolerated))[:, None, None, :, None]
        return Iterate(w, state.variance, state.memory)


class SoftIc(UnfoldedReceiver):
    def __init__(self, scenario: Scenario, layers: int = 20, **options: Any) -> None:
        options.setdefault("operator", "beams")
        options.setdefault("stop_early", True)
        searches, constants = options.setdefault("search_after", [1, *range(2, layers - 2, 2)]), Bounded(CONSTANTS)
        drops = {index - 1 for index in searches[:-1]} - {0, *searches}  # a new slot has two layers to prove itself
        stack = [SoftIcLayer(constants, scenario.pilots, index in drops) for index in range(layers)]
        super().__init__(scenario, stack, **options)
