"""Find devices by their energy alone. With its prefix, a device is a comb of M lines, 1/Tsym wide, in one beam."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import direction_count, grid_waves, shrink
from unfold.dsp.combs import comb_deviation, comb_levels, is_local_peak, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.dsp.slots import used_first
from unfold.numerics import power, take, unit
from unfold.sensing.paths import tuning


class Combs(NamedTuple):
    used: Tensor  # [B, C] bool
    frequency: Tensor  # [B, C], the frequency offset in cycles a sample, within half a spacing of zero
    beam: Tensor  # [B, C, K]


class CombSurvey(NamedTuple):
    combs: Combs  # strongest first
    sigmas: Tensor  # [B, C], how many deviations of the noise each stands above it


def among(combs: Combs, chosen: Tensor) -> Combs:
    """The combs `chosen` [B, C], in as few slots as they need."""
    order = used_first(chosen)
    return Combs(take(chosen, order), take(combs.frequency, order), take(combs.beam, order))


class CombMap(NamedTuple):
    """A signal's power over offset and direction, relative to its noise."""

    covariance: Tensor  # [B, O, K, K], under the lines of a comb at each offset
    excess: Tensor  # [B, O, G], over the noise in each plane wave
    waves: Tensor  # [B, G, K]: what the signal's beams hold of those
    frequencies: Tensor  # [O]
    skirts: Tensor  # [O, O]: how much of a comb at one offset shows at another
    noise: Tensor  # [B], the variance of one sample on one antenna
    deviation: float  # of an excess in noise alone


def comb_map(covariance: Tensor, samples: int, basis: Tensor | None, outside: Tensor | None, grid: Grid) -> CombMap:
    """From the `covariance_by_offset` of so many samples, on the antennas or in a `basis` with noise `outside` it."""
    frequencies, line = offsets_of(samples, grid, covariance.real)
    covariance, twice = under_lines(covariance, line), line @ line
    if basis is None:
        basis = torch.eye(covariance.shape[2], dtype=covariance.dtype, device=line.device)[None]
    waves = grid_waves(basis, grid)
    level = comb_levels(covariance, waves)
    held = power(waves).sum(2)[:, None]
    if outside is not None:
        level = level + outside[:, None, None] * (1 - held).clamp(min=0.0)
    noise = floor_of(level) + 1e-12
    scale, deviation = noise.reciprocal()[:, None, None], comb_deviation(samples, grid)
    skirts = twice / twice[0, 0]
    waves = waves.expand(covariance.shape[0], -1, -1)
    excess = (level * scale - 1) / held.clamp(min=tuning.LEAST_SPANNED)
    return CombMap(covariance * scale[..., None], excess, waves, frequencies, skirts, noise, deviation)


def floor_of(level: Tensor) -> Tensor:
    """The median [B] of a map [B, O, G]. Its directions are oversampled, so a part of them is enough."""
    return level[..., :: tuning.FLOOR_SAMPLING].flatten(1).median(1).values


def occupancy(seen: CombMap) -> Combs:
    """A comb at each offset, in its strongest beam, used if it clearly holds power."""
    wave = unit(take(seen.waves, seen.excess.argmax(2)))
    beam, excess = principal_beam(seen.covariance, wave, seen.deviation)
    used = _holds_power(excess, seen.deviation)
    return Combs(used, seen.frequencies.expand_as(used), beam)


def excess_power(seen: CombMap) -> Tensor:
    """[B]: the power of a sample beyond the noise, at the offsets that clearly hold some."""
    excess = seen.excess.amax(2)
    return (excess * _holds_power(excess, seen.deviation)).mean(1) * seen.noise


def _holds_power(excess: Tensor, deviation: float) -> Tensor:
    return excess > (tuning.DENSE_SHARE * excess.amax(1, keepdim=True)).clamp(min=tuning.DENSE_SIGMAS * deviation)


def strongest_combs(seen: CombMap, known: Combs, grid: Grid, count: int, sigmas: float) -> CombSurvey:
    """The first is always used: with one antenna and a short prefix, nothing tells a signal's energy from noise."""
    covariance, excess, waves, frequencies, shape, _, deviation = seen
    favoured = excess + tuning.FAMILIAR_BONUS_SIGMAS * deviation * familiarity(known, frequencies, waves, grid)
    cell = peaks(favoured.unflatten(2, (direction_count(grid.array_y), -1)), tuning.PEAKS_PER_COMB * count)
    offset, wave = cell // waves.shape[1], unit(take(waves, cell % waves.shape[1]))
    beam, full = principal_beam(take(covariance, offset), wave, deviation)

    # A peak counts for what no stronger one explains, by a sidelobe or by the skirt of its lines.
    skirt = (shape[offset[..., None], offset[:, None]] * full[:, None]).tril(-1)
    explained = (skirt * power(wave @ beam.mH)).amax(2)
    beam = torch.where(
        (skirt * power(beam @ beam.mH)).amax(2, keepdim=True) > tuning.SHADOW_SHARE * full[..., None], wave, beam
    )

    # Noise can move a weak peak by an offset, so its neighbours are candidates too. A line further on, a device
    # shows only as a shoulder of the peak.
    steps = torch.arange(-2, 3, device=cell.device)
    is_shoulder = steps.abs() == 2
    cells = (cell[..., None] + steps * waves.shape[1]) % (excess.shape[1] * excess.shape[2])
    height = take(favoured.flatten(1), cells.flatten(1)).view_as(cells)
    explained = explained[..., None] + full[..., None] * (is_shoulder * shape[0, 2 % shape.shape[1]])
    score = (height - tuning.SIDELOBE_MARGIN * explained) / (deviation * (1 + explained))
    movable = height[..., 2:3] < tuning.CERTAIN_OFFSET_SIGMAS * deviation
    score = torch.where(steps == 0, score, score * (movable | is_shoulder) - tuning.NEIGHBOUR_PENALTY_SIGMAS)

    score, order = score.flatten(1).topk(min(count, cell.shape[1]))
    is_first = torch.arange(score.shape[1], device=score.device) == 0
    used = ((score > sigmas) | is_first) & (excess.amax((1, 2)) > -1)[:, None]  # unless the signal is all zeros
    frequency = frequencies[take(cells.flatten(1), order) // waves.shape[1]]
    return CombSurvey(Combs(used, frequency, take(beam, order // steps.shape[0])), score)


def familiarity(known: Combs, frequencies: Tensor, waves: Tensor, grid: Grid) -> Tensor:
    """How near each offset and direction [B, O, G] is to those of the known devices, from 0 to 1.

    Devices in one spot beam share nearly one direction and Doppler, so a weak comb there is likelier to be real.
    """
    angle = 2 * math.pi * grid.bins * (frequencies[:, None] - known.frequency[:, None])
    near = (0.5 + 0.5 * angle.cos()) * known.used[:, None]
    return near @ power(known.beam @ waves.mH).square() / known.used.sum(1).clamp(min=1)[:, None, None]


def peaks(level: Tensor, count: int) -> Tensor:
    """The flat indices of the highest local maxima of a map [B, O, Gy, Gz], whose axes are all cyclic."""
    heights = torch.where(is_local_peak(level, [1, 2, 3]), level, -1.0).flatten(1)
    return heights.topk(min(count, heights.shape[1])).indices


def principal_beam(covariance: Tensor, wave: Tensor, deviation: float) -> tuple[Tensor, Tensor]:
    """Power iterations from a plane wave, so that a strong comb needs no calibration; and the power above the noise."""
    beam, excess = wave, torch.zeros_like(wave.real[..., 0])
    for _ in range(tuning.BEAM_ITERATIONS):
        image = (covariance @ beam[..., None])[..., 0] - beam
        excess = (image * beam.conj()).real.sum(-1).clamp(min=0.0)
        beam = shrink(image + 1e-6 * wave, wave, 2 * deviation**2 * (1 + excess))
    return beam, excess
