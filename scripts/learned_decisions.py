"""`soft-ic` with three small classifiers, which decide to admit a slot, to keep it, and to declare its device active.

The simulator knows the right answers, so they train on cross-entropy. `make decision-results` trains them, and compares
the result with `soft-ic`, whose decisions are thresholds.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from unfold.dsp.observation import symbol_index
from unfold.parts import Burst, Iterate, Problem, Reading, Scenario, SlotSignals, Truth, power, soft_amplitudes
from unfold.receivers.packets.beliefs import complex_levels
from unfold.receivers.soft_ic import SoftIc, SoftIcLayer

FEATURES = 6
# A slot holds its device's packet if the true symbols explain this share of its energy, and leave about the noise.
EXPLAINED_SHARE, LEFT_OVER_NOISE = 0.5, 2.0


class Verdict(NamedTuple):
    logits: Tensor  # [B, S]
    judged: Tensor  # [B, S]
    taps: Tensor
    seen: SlotSignals


class LearnedDecisions(SoftIc):
    """A slot passes a decision if its log-odds exceed `admit`, `keep` or `active`. Tuned on validation bursts."""

    def __init__(
        self, scenario: Scenario, admit: float = -3.0, keep: float = 1.5, active: float = -3.0, **options: Any
    ) -> None:
        super().__init__(scenario, **options)
        self.least = {"admit": admit, "keep": keep, "active": active}
        self.judges = nn.ModuleDict(
            {name: nn.Sequential(nn.Linear(FEATURES, 16), nn.SiLU(), nn.Linear(16, 1)) for name in self.least}
        )
        self.verdicts: dict[str, list[Verdict]] | None = None
        self.places: dict[nn.Module, tuple[float, bool]] = {}  # each layer's depth, and whether it drops slots
        for index, layer in enumerate(self.layers):
            assert isinstance(layer, SoftIcLayer)
            self.places[layer], layer.drops = (index / len(self.layers), layer.drops), False
            layer.register_forward_hook(self.after_layer)

    def after_layer(self, layer: nn.Module, given: tuple[Problem, Iterate], state: Iterate) -> Iterate:
        (problem, before), (depth, drops) = given, self.places[layer]
        held, new = (w.ne(0).any(1).any(1).any(2) for w in (state.w, before.w))
        new = held & ~new
        fails = self.fails("admit", new, problem, before.w, depth)
        if drops:
            fails = fails | self.fails("keep", held, problem, before.w, depth)
        return state._replace(w=state.w * ~fails[:, None, None, :, None])

    def reading(self, burst: Burst, problem: Problem, state: Iterate) -> Reading:
        reading = super().reading(burst, problem, state)
        activity = reading.beliefs.activity_logits
        device = problem.operator.taps // state.w.shape[2]
        held = device < activity.shape[1]
        passes = held & ~self.fails("active", held, problem, state.w, 1.0)
        votes = pad(torch.zeros_like(activity), [0, 1]).scatter_add(1, device, passes.to(activity.dtype))[:, :-1]
        activity = torch.where(votes > 0, activity, -activity.abs())
        return reading._replace(beliefs=reading.beliefs._replace(activity_logits=activity))

    def fails(self, name: str, judged: Tensor, problem: Problem, w: Tensor, depth: float) -> Tensor:
        if not judged.any():
            return judged
        with torch.no_grad():
            seen = problem.operator.in_beams(problem.y - problem.operator.forward(w), w)
            features = features_of(seen, problem, w, complex_levels(self.levels), depth)
        logits = self.judges[name](features)[..., 0]
        if self.verdicts is not None:
            self.verdicts[name].append(Verdict(logits, judged, problem.operator.taps, seen))
        return judged & (logits < self.least[name])

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        self.verdicts = verdicts = defaultdict[str, list[Verdict]](list)
        burst, problem, state = list(self.iterate(y, codes, may_stop=True))[-1]
        self.reading(burst, problem, state)
        self.verdicts, levels = None, complex_levels(self.levels)
        return {
            name: binary_cross_entropy_with_logits(
                torch.cat([each.logits[each.judged] for each in found]),
                torch.cat([holds_packet(each, levels, truth)[each.judged] for each in found]).float(),
            )
            for name, found in verdicts.items()
        }


def features_of(seen: SlotSignals, problem: Problem, w: Tensor, levels: Tensor, depth: float) -> Tensor:
    _, misfit = soft_amplitudes(seen.amplitudes, seen.noise, levels, seen.turns, torch.tensor(0.001))
    level, noise = power(seen.amplitudes).mean(2) + 1e-12, seen.noise.mean(2)
    typical, cancelled = level.median(1, keepdim=True).values, power(w).sum((1, 4)).mean(1)
    ratios = [misfit, level / noise, level / typical, noise / problem.noise_variance.view(-1, 1), cancelled / level]
    logs = [ratio.clamp(1e-3, 1e3).log() for ratio in ratios]
    return torch.stack([*logs, torch.full_like(level, depth)], dim=2)


def holds_packet(verdict: Verdict, levels: Tensor, truth: Truth) -> Tensor:
    amplitudes, noise, _, turns = verdict.seen
    index = symbol_index(verdict.taps, amplitudes.shape[2])
    symbols = pad(truth.symbols, [0, 0, 0, 1], value=-1).flatten(1).gather(1, index.flatten(1)).view_as(index)
    sent = (levels[symbols] * (symbols >= 0))[:, :, None] * turns
    explained = (power((amplitudes[:, :, None] * sent.conj()).sum(3)) / (power(sent).sum(3) + 1e-12)).amax(2)
    energy = power(amplitudes).sum(2)
    return (explained > EXPLAINED_SHARE * energy) & (energy - explained < LEFT_OVER_NOISE * noise.sum(2))
