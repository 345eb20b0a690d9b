"""How much power the noise and the packets account for, in each cell of a spectrogram."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.interference.frames import Numerology


class Levels(NamedTuple):
    """Of R spectrograms with T long frames, whose bins are M subcarriers of K offsets."""

    cells: Tensor  # [R, T, M * K], smoothed
    bands: Tensor  # [R, T, M]: what most offsets of each subcarrier have, which is no packet
    base: Tensor  # [R, T]: what most subcarriers have of that, which is the frame's white noise
    contrast: Tensor  # [R, T, K]: by how much each offset stands above that in most subcarriers
    combs: Tensor  # [R, T, K]: the power that it then has beyond noise, which is packets


def has_combs(numerology: Numerology) -> bool:
    return numerology.length >= tuning.MIN_COMB_PERIODS * numerology.bins


def measure(cells: Tensor, numerology: Numerology) -> Levels:
    """Of `smoothed` spectrograms."""
    lines = cells.unflatten(2, (numerology.bins, -1))
    bands = lines[..., ::2].kthvalue(lines.shape[3] // 8 + 1, dim=3).values / tuning.CELL_QUARTILE + _silence(cells)
    base, contrast = bands.median(2).values, (lines / bands[..., None]).median(2).values / tuning.MEDIAN_TO_MEAN
    combs = (contrast - tuning.NOISE_RIPPLE).clamp(min=0.0) if has_combs(numerology) else contrast
    return Levels(cells, bands, base, contrast, combs * base[..., None])


def smoothed(spectrogram: Tensor) -> Tensor:
    """The mean of each cell [R, T, F] and its eight neighbours."""
    rows = torch.cat([spectrogram[:, :1], spectrogram, spectrogram[:, -1:]], dim=1)
    rows = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
    return (rows + rows.roll(1, 2) + rows.roll(-1, 2)) / 9


def long_ratios(levels: Levels, noise: Tensor, margin: float) -> Tensor:
    """Each cell [R, T, F] over its frame's `noise` [R, T], and `margin` times what its packets add."""
    packets = levels.combs + tuning.SKIRT_SHARE * levels.combs.mean(2, keepdim=True)
    allowed = noise[..., None] * levels.contrast.clamp(1.0, tuning.NOISE_RIPPLE) + margin * packets
    return (levels.cells.unflatten(2, (-1, allowed.shape[2])) / allowed[:, :, None]).flatten(2)


def short_level(cells: Tensor) -> Tensor:
    """[R, T]: what most subcarriers of each smoothed short frame have."""
    return cells[..., :: tuning.SHORT_PERIODS].median(2).values / tuning.MEDIAN_TO_MEAN + _silence(cells)[..., 0]


def short_ratios(cells: Tensor, level: Tensor, levels: Levels, margin: float) -> Tensor:
    """As `long_ratios`. Short frames resolve no comb, so the long ones' `levels` say what packets add."""
    own = level[..., None]
    packets = torch.minimum(own, levels.combs.mean(2).amax(1)[:, None, None])
    return cells / (torch.maximum(own, own.median(1, keepdim=True).values) + 2 * (margin - 1) * packets)


def steady_levels(spectrograms: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """The level [...] at the quieter offsets of spectrograms [..., T, F], and how much of it packets cannot explain."""
    spectrum = spectrograms.mean(-2)
    # A crowd with dither fills every offset too, but unevenly. Smoothing would hide that.
    sharp = spectrum.unflatten(-1, (numerology.bins, -1)).median(-2).values.sort(-1).values
    ripple = tuning.CROWD_RIPPLE * max(tuning.CROWD_RIPPLE_FRAMES / spectrograms.shape[-2], 1.0) ** 0.5
    even = sharp[..., 3 * sharp.shape[-1] // 4] < (1 + ripple) * sharp[..., sharp.shape[-1] // 10]
    spectrum = (spectrum + spectrum.roll(1, -1) + spectrum.roll(-1, -1)) / 3
    profile = spectrum.unflatten(-1, (numerology.bins, -1)).median(-2).values + 1e-30
    level = profile.kthvalue(profile.shape[-1] // 4 + 1).values
    combs = (profile - level[..., None] * (1 + tuning.WHITE_RIPPLE)).clamp(min=0.0).mean(-1)
    flat = is_flat(profile, torch.full_like(level, spectrograms.shape[-2]), numerology)
    return level, (level - tuning.PACKET_PEDESTAL * combs) * (flat & even)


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


def _silence(cells: Tensor) -> Tensor:
    """[R, 1, 1]: the least level of a frame, so that the rounding errors among zeros do not stand out."""
    return 0.1 * tuning.SILENCE * cells.mean((1, 2), keepdim=True) + 1e-30
