"""Find devices by their energy alone. With its prefix, a device is a comb of M lines, 1/Tsym wide, in one beam."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import directions, plane_wave, shrink
from unfold.dsp.combs import comb_deviation, comb_levels, covariance_by_offset, is_local_peak, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.dsp.slots import used_first
from unfold.numerics import power, take
from unfold.sensing.paths import tuning


class Combs(NamedTuple):
    used: Tensor  # [B, C] bool
    frequency: Tensor  # [B, C], the frequency offset in cycles a sample, within half a spacing of zero
    beam: Tensor  # [B, C, Na]


class CombSurvey(NamedTuple):
    combs: Combs  # strongest first
    sigmas: Tensor  # [B, C], how many deviations of the noise each stands above it
    noise: Tensor  # [B], the variance of one sample on one antenna


def among(combs: Combs, chosen: Tensor) -> Combs:
    """The combs `chosen` [B, C], in as few slots as they need."""
    order = used_first(chosen)
    return Combs(take(chosen, order), take(combs.frequency, order), take(combs.beam, order))


def unchanged(now: CombSurvey, before: CombSurvey) -> Tensor:
    """[B, C]: whether a comb was among those used `before`, at its offset, in its beam and about as high."""
    same = (now.combs.frequency[..., None] == before.combs.frequency[:, None]) & before.combs.used[:, None]
    same = same & ((now.sigmas[..., None] - before.sigmas[:, None]).abs() < tuning.UNCHANGED_SIGMAS)
    return (same & (power(now.combs.beam @ before.combs.beam.mH) > tuning.UNCHANGED_BEAM)).any(2)


def find_combs(signal: Tensor, known: Combs, grid: Grid, count: int, sigmas: float) -> CombSurvey:
    """The strongest combs in a signal [B, Na, time]. Those `sigmas` above the noise are used."""
    return strongest_combs(covariance_by_offset(signal, grid), signal.shape[2], known, grid, count, sigmas)


def strongest_combs(
    covariance: Tensor, samples: int, known: Combs, grid: Grid, count: int, sigmas: float
) -> CombSurvey:
    """The first is always used: with one antenna and a short prefix, nothing tells a signal's energy from noise."""
    frequencies, line = offsets_of(samples, grid, covariance.real)
    covariance, twice = under_lines(covariance, line), line @ line
    shape = twice / twice[0, 0]  # how much of a comb at one offset shows at another
    cosines = directions(grid, frequencies)
    waves = plane_wave(cosines.flatten(0, 1), grid)
    level, floor = comb_levels(covariance, waves)
    noise, deviation = floor[:, None] + 1e-12, comb_deviation(samples, grid)
    excess = level / noise[..., None] - 1
    favoured = excess + tuning.FAMILIAR_BONUS_SIGMAS * deviation * familiarity(known, frequencies, waves, grid)

    cell = peaks(favoured.unflatten(2, (cosines.shape[0], cosines.shape[1])), tuning.PEAKS_PER_COMB * count)
    offset, wave = cell // waves.shape[0], waves[cell % waves.shape[0]]
    beam, full = principal_beam(take(covariance, offset) / noise[..., None, None], wave, deviation)

    # A peak counts for what no stronger one explains, by a sidelobe or by the skirt of its lines.
    skirt = (shape[offset[..., None], offset[:, None]] * full[:, None]).tril(-1)
    explained = (skirt * power(wave @ beam.mH)).amax(2)
    beam = torch.where(
        (skirt * power(beam @ beam.mH)).amax(2, keepdim=True) > tuning.SHADOW_SHARE * full[..., None], wave, beam
    )

    # Noise can move a weak peak by an offset, so its neighbours are candidates too.
    steps = torch.arange(-1, 2, device=cell.device)
    cells = (cell[..., None] + steps * waves.shape[0]) % (level.shape[1] * level.shape[2])
    height = take(favoured.flatten(1), cells.flatten(1)).view_as(cells)
    score = (height - tuning.SIDELOBE_MARGIN * explained[..., None]) / (deviation * (1 + explained[..., None]))
    movable = take(favoured.flatten(1), cell)[..., None] < tuning.CERTAIN_OFFSET_SIGMAS * deviation
    score = torch.where(steps == 0, score, score * movable - tuning.NEIGHBOUR_PENALTY_SIGMAS)

    score, order = score.flatten(1).topk(min(count, cell.shape[1]))
    used = (score > sigmas) | (torch.arange(score.shape[1], device=score.device) == 0)
    frequency = frequencies[take(cells.flatten(1), order) // waves.shape[0]]
    return CombSurvey(Combs(used, frequency, take(beam, order // steps.shape[0])), score, noise[:, 0])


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
