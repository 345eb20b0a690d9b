"""How much power the noise and the packets account for, in each cell of a spectrogram."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.receivers.common.interference import tuning
from unfold.receivers.common.interference.frames import Numerology


class Levels(NamedTuple):
    """Of R spectrograms with T long frames, whose bins are M subcarriers of K offsets."""

    cells: Tensor  # [R, T, M * K], smoothed
    across: Tensor  # [R, T, K]: what most subcarriers have at each offset
    base: Tensor  # [R, T]: what most offsets have, which is the frame's white noise
    combs: Tensor  # [R, T, K]: what stands above that, which is packets


def has_combs(numerology: Numerology) -> bool:
    return numerology.length >= tuning.MIN_COMB_PERIODS * numerology.bins


def measure(cells: Tensor, numerology: Numerology) -> Levels:
    """Of `smoothed` spectrograms."""
    across = cells.unflatten(2, (numerology.bins, -1)).median(2).values / tuning.MEDIAN_TO_MEAN + 1e-30
    base = across.kthvalue(across.shape[2] // 4 + 1, dim=2).values / tuning.QUARTILE_TO_MEAN
    combs = (across - tuning.NOISE_RIPPLE * base[..., None]).clamp(min=0.0) if has_combs(numerology) else across
    return Levels(cells, across, base, combs)


def smoothed(spectrogram: Tensor) -> Tensor:
    """The mean of each cell [R, T, F] and its eight neighbours."""
    rows = torch.cat([spectrogram[:, :1], spectrogram, spectrogram[:, -1:]], dim=1)
    rows = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
    return (rows + rows.roll(1, 2) + rows.roll(-1, 2)) / 9


def long_ratios(levels: Levels) -> Tensor:
    """Each cell [R, T, F] over what its frame's noise and packets allow."""
    base = levels.base[..., None]
    noise = torch.maximum(torch.minimum(levels.across, tuning.NOISE_RIPPLE * base), base)
    allowed = noise + tuning.COMB_MARGIN * levels.combs + tuning.SKIRT_SHARE * levels.combs.mean(2, keepdim=True)
    return (levels.cells.unflatten(2, (-1, allowed.shape[2])) / allowed[:, :, None]).flatten(2)


def short_ratios(cells: Tensor, levels: Levels) -> Tensor:
    """The same for smoothed short frames. They resolve no comb, so the long ones' `levels` say what packets add."""
    own = cells[..., :: tuning.SHORT_PERIODS].median(2, keepdim=True).values / tuning.MEDIAN_TO_MEAN + 1e-30
    packets = torch.minimum(own, levels.combs.mean(2).amax(1)[:, None, None])
    return cells / (torch.maximum(own, own.median(1, keepdim=True).values) + 2 * tuning.COMB_MARGIN * packets)


def steady_levels(spectrograms: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """The level [...] at the quieter offsets of spectrograms [..., T, F], and how much of it packets cannot explain."""
    spectrum = spectrograms.mean(-2)
    spectrum = (spectrum + spectrum.roll(1, -1) + spectrum.roll(-1, -1)) / 3
    profile = spectrum.unflatten(-1, (numerology.bins, -1)).median(-2).values + 1e-30
    level = profile.kthvalue(profile.shape[-1] // 4 + 1).values
    combs = (profile - level[..., None] * (1 + tuning.WHITE_RIPPLE)).clamp(min=0.0).mean(-1)
    flat = is_flat(profile, torch.full_like(level, spectrograms.shape[-2]), numerology)
    return level, (level - tuning.PACKET_PEDESTAL * combs) * flat


def is_flat(profile: Tensor, frames: Tensor, numerology: Numerology) -> Tensor:
    """Whether the quieter half of the offsets [..., K], measured on so many `frames` [...], is as flat as noise."""
    ordered, count = profile.sort(-1).values, profile.shape[-1]
    deviation = (math.pi / 2 / (numerology.bins * tuning.CELLS_PER_FRAME * frames.clamp(min=1))).sqrt()  # of a median
    ripple = tuning.WHITE_RIPPLE + tuning.WHITE_RIPPLE_SIGMAS * deviation
    return ordered[..., count // 2] < (1 + ripple) * ordered[..., count // 10]


def weights_for(ratio: Tensor) -> Tensor:
    """The amplitude weight of a value whose interference and noise are `ratio` times the noise."""
    inverse = 1 / ratio.clamp(min=1.0)
    return torch.minimum(inverse.sqrt(), math.sqrt(tuning.WHITENED_RATIO) * inverse)
