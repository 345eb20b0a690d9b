"""The few beams that hold a burst. Cancelling changes nothing outside them, so they are chosen once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import direction_count, grid_waves
from unfold.dsp.combs import comb_levels
from unfold.dsp.grid import Grid
from unfold.dsp.slots import slots_needed
from unfold.link.array import antenna_positions
from unfold.numerics import power, take
from unfold.sensing.paths import tuning
from unfold.sensing.paths.combs import floor_of, peaks, principal_beam


class Basis(NamedTuple):
    beams: Tensor  # [B, Na, K], orthonormal. A burst that needs fewer than K has zeros for the rest
    noise: Tensor  # [B], the variance of one sample on one antenna


def beam_basis(
    covariance: Tensor, deviation: float, known: Tensor | None, count: int | None, grid: Grid, margin: float = 0.0
) -> Basis:
    """Span the directions of all combs in the covariances [B, O, Na, Na] under their lines, and the beams `known`.

    Capon's spectrum shows the strong combs. Its ratio to the same with the inverse squared has no sidelobes, and shows
    the weak ones beside them. `count` fixes K. A `margin` raises the least height of a comb.
    """
    antennas, like = covariance.shape[2], covariance.real
    alive = covariance[:, 0].diagonal(0, 1, 2).real > 0
    loading = torch.diag_embed(torch.where(alive, tuning.DIAGONAL_LOADING, 1.0))[:, None]
    waves = grid_waves(torch.eye(antennas, dtype=covariance.dtype, device=like.device), grid)
    inverse = torch.linalg.inv_ex(covariance + loading)[0]
    once, twice = comb_levels(torch.cat([inverse, inverse @ inverse], dim=1), waves[None]).clamp(min=1e-12).chunk(2, 1)
    floor, adapted = floor_of(once), once / twice
    noise = 1 / (floor * max(1 - (antennas - 1) * deviation**2, 0.1))  # few values bias an inverse
    weak = adapted / floor_of(adapted)[:, None, None]
    sigmas = (torch.maximum(weak, floor[:, None, None] / once - tuning.SIDELOBE_LEVEL) - 1) / deviation

    cell = peaks(sigmas.unflatten(2, (direction_count(grid.array_y), -1)), tuning.BASIS_PEAKS)
    height, wave = take(sigmas.flatten(1), cell), waves[cell % waves.shape[0]] * alive[:, None]
    # An uncalibrated array has no plane waves. So add each offset's strongest direction, if noise cannot explain it.
    start = waves[sigmas.argmax(2)] * alive[:, None]
    own, excess = principal_beam(covariance / noise[:, None, None, None], start, deviation)
    excess = excess / deviation
    beams, height = (
        torch.cat([wave, own], dim=1),
        torch.cat([height, excess * (excess > 2 * math.sqrt(antennas) + tuning.EIGEN_SIGMAS)], dim=1),
    )
    if known is not None:
        beams, height = torch.cat([beams, known], dim=1), torch.cat([height, 1e3 * power(known).sum(2)], dim=1)

    # Each direction counts once, however many combs share it. A clear one also brings the beams beside it.
    overlap, is_clear = power(beams @ beams.mH), height > tuning.SPREAD_SIGMAS
    alike, pairs = (overlap * is_clear[:, None] * is_clear[..., None]).sum((1, 2)), is_clear.sum(1).square()
    in_spot = (pairs >= tuning.SPOT_COMBS**2) & (alike > tuning.SPOT_OVERLAP * pairs)
    least = torch.where(in_spot, tuning.SPOT_SIGMAS, tuning.BASIS_SIGMAS)[:, None] + margin
    used = (height > least) | (height == height.amax(1, keepdim=True))
    weight = used / ((overlap * used[:, None]).sum(2) + 1e-6)
    clear = weight * is_clear
    sure, faint = (beams.mT * torch.stack([clear, weight - clear])[:, :, None] @ beams.conj()).unbind()
    positions = antenna_positions(grid.array_z, grid.array_y, like)
    taper = (-0.5 * (math.pi * tuning.SPREAD_COSINE) ** 2 * (positions[:, None] - positions).square().sum(2)).exp()
    powers, vectors = torch.linalg.eigh(torch.view_as_complex(torch.view_as_real(sure * taper + faint).nan_to_num()))
    powers, vectors = powers.flip(1), vectors.flip(2)
    if count is not None:
        return Basis(vectors[..., :count], noise)
    dazzled = (excess.amax(1) > tuning.DAZZLING_SIGMAS) & ~in_spot
    needed = (powers > tuning.BASIS_SHARE) | dazzled[:, None] | (antennas * deviation**2 > tuning.MAX_BASIS_BIAS)
    return Basis((vectors * needed[:, None])[..., : slots_needed(needed, antennas)], noise)
