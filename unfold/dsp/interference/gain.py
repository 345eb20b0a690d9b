"""Undo the steps of a radio's gain in a recording. A packet that spans one would no longer match its code.

A step multiplies everything alike: each subcarrier, each offset and each direction. A packet or an interferer does not.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfold.dsp.interference import tuning
from unfold.dsp.interference.frames import to_frames
from unfold.dsp.tuner import reblocked
from unfold.numerics import phasor, power

# Times are in long frames, of 1 ms in the paper's link. Levels are natural logarithms of powers.
SIDE = 8  # compared before and after a step. It must be even. With 4, steps are missed; with 6, packets pass for them
HOLD = 24  # for which the louder side lasts. A shorter rise is a burst of noise, which is better blanked
BLOCK = 32  # holds more than HOLD or twice SIDE, and the two frames by which a step is moved to its sample
BURST = 3  # a running median removes a rise as short as this
IMPULSE = 4.0  # times the louder side's power: the most that one sample counts for
LEAST_STEP = 0.45  # 2 dB. A smaller one distorts a packet by less than -18 dB
UNEVEN = 0.5  # the most between the 20% and 80% quantiles of a step's parts. Noise gives 0.25, a packet's skirts 2
MOST_GAIN = 1e4  # of the amplitude. A gain that steps down and glides up would otherwise add up without end


class Piece(NamedTuple):
    samples: Tensor  # [time, Na]
    probe: Tensor  # [frames, frame]: one sum of the antennas that favours no angle
    levels: Tensor  # [frames]: the level of noise with its mean logarithm, which impulses hardly move

    @classmethod
    def of(cls, samples: Tensor, frame: int) -> "Piece":
        chirp = phasor(torch.arange(samples.shape[1]).square() / (2 * samples.shape[1])).to(samples)
        probe = (samples[: len(samples) // frame * frame] @ chirp).view(-1, frame)
        return cls(samples, probe, (power(probe) + 1e-37).log().mean(1) + np.euler_gamma)


def steadied(samples: Iterable[Tensor], bins: int) -> Iterator[Tensor]:
    """Samples [time, Na] at the link's rate, as if the gain had stayed. Without a step they are unchanged."""
    frame, gain = tuning.LONG_PERIODS * bins, 1.0
    pieces = ([Piece.of(block, frame)] for block in reblocked(samples, BLOCK * frame))
    for (before, current), (_, after) in pairwise(pairwise(chain([[]], pieces, [[]]))):
        block, first = current[0].samples, len(before) * BLOCK * frame
        block = block if gain == 1 else block * gain
        for place, rise in _steps([*before, *current, *after], len(before) * BLOCK, bins):
            change = math.exp(-rise / 2)
            if 0 <= place - first < len(block) and 1 / MOST_GAIN < gain * change < MOST_GAIN:
                block, gain = torch.cat([block[: place - first], block[place - first :] * change]), gain * change
        yield block


def _steps(near: list[Piece], first: int, bins: int) -> Iterator[tuple[int, float]]:
    """The sample and the rise of each step in or beside the block that begins at the frame `first`."""
    probe, levels = torch.cat([piece.probe for piece in near]), torch.cat([piece.levels for piece in near])
    if len(levels) < 2 * SIDE or levels.max() - levels.min() < LEAST_STEP:
        return
    levels = pad(levels[None], [BURST, BURST], mode="replicate")[0].unfold(0, 2 * BURST + 1, 1).median(1).values
    means = levels.unfold(0, SIDE, 1).mean(1)
    rises = (means[SIDE:] - means[:-SIDE]).nan_to_num(0, 0, 0)
    peaks = rises.abs() >= max_pool1d(rises.abs()[None], SIDE + 1, 1, SIDE // 2)[0].clamp(min=LEAST_STEP)
    for index in peaks.nonzero().flatten().tolist():
        edge, rough = index + SIDE, float(rises[index])
        loud = levels[edge + 1 : edge + HOLD] if rough > 0 else levels[max(edge - HOLD, 0) : edge - 1]
        if first - 2 <= edge <= first + BLOCK + 2 and loud.min() > means[index] + rough / 2:
            sides = probe[edge - SIDE : edge + SIDE].view(2, -1)
            rise = _even_rise(sides, bins)
            if rise / rough > 0.5 and abs(rise) > LEAST_STEP and _is_everywhere(near, edge, rise):
                yield (edge - 2) * probe.shape[1] + _place(probe[edge - 2 : edge + 2], levels[edge - 3], rise), rise


def _even_rise(sides: Tensor, bins: int) -> float:
    """From one side [2, time] to the other, if all subcarriers and all offsets rise alike; or else 0."""
    cells = power(to_frames(sides, tuning.LONG_PERIODS * bins)[:, 1:-1]).log().unflatten(2, (bins, -1))
    subcarriers, offsets = (cells.mean(axis).median(1).values.diff(dim=0)[0] for axis in (3, 2))
    is_even = all(rises.quantile(torch.tensor([0.2, 0.8])).diff() < UNEVEN for rises in (subcarriers, offsets))
    return float(offsets.median()) if is_even else 0.0


def _is_everywhere(near: list[Piece], edge: int, rise: float) -> bool:
    """Whether an array's quiet directions rise too. They do not when a jammer begins."""
    frame, samples = near[0].probe.shape[1], torch.cat([piece.samples for piece in near])
    sides = torch.stack([samples[first * frame :][: (SIDE - 2) * frame] for first in (edge - SIDE, edge + 2)])
    before, after = torch.linalg.eigvalsh(sides.mH @ sides)[:, (sides.shape[2] - 1) // 2].log()
    return sides.shape[2] == 1 or bool((after - before) / rise > 0.5)


def _place(frames: Tensor, level: Tensor, rise: float) -> int:
    """The likeliest sample at which Gaussian noise of this level rises."""
    ratios = (power(frames).flatten() / level.exp()).clamp(max=IMPULSE * math.exp(max(rise, 0)))
    return int((ratios * (1 - math.exp(-rise)) - rise).cumsum(0).argmin()) + 1
