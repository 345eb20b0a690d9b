"""Array responses: estimated freely, and drawn toward a plane wave as far as noise explains the difference."""

import math

import torch
from torch import Tensor

from unfold.dsp import tuning
from unfold.dsp.grid import Grid
from unfold.link.array import antenna_positions, steering
from unfold.numerics import power, unit


def direction_count(antennas: int) -> int:
    """Of the grid, along an axis of the array."""
    return tuning.DIRECTIONS_PER_BEAMWIDTH * antennas if antennas > 1 else 1


def in_directions(response: Tensor, grid: Grid) -> Tensor:
    """What responses [..., Na] hold of each plane wave of a grid, [..., Gy * Gz]. Its cosines run from 0 to 2."""
    counts = [direction_count(grid.array_y), direction_count(grid.array_z)]
    spectrum = torch.fft.fft2(response.unflatten(-1, (grid.array_y, grid.array_z)), s=counts)
    return spectrum.flatten(-2) / math.sqrt(response.shape[-1])


def grid_waves(basis: Tensor, grid: Grid) -> Tensor:
    """The plane waves of that grid in the beams of a basis [..., Na, K], as [..., G, K]."""
    return in_directions(basis.mT, grid).mH.resolve_conj().contiguous()


def plane_wave(cosines: Tensor, grid: Grid) -> Tensor:
    """[..., Na], of unit norm."""
    positions = antenna_positions(grid.array_z, grid.array_y, cosines)
    return steering(cosines, positions) / math.sqrt(positions.shape[0])


def nearest_direction(response: Tensor, grid: Grid) -> Tensor:
    """The cosines [..., 2] of the plane wave most like a response [..., Na]: the best on a grid, then Newton steps."""
    best, along_z = power(in_directions(response, grid)).argmax(-1), direction_count(grid.array_z)
    coarse = [best % along_z * (2 / along_z), best // along_z * (2 / direction_count(grid.array_y))]
    cosines = torch.stack(coarse, dim=-1).to(response.real.dtype)
    positions = antenna_positions(grid.array_z, grid.array_y, cosines)
    positions = positions - positions.mean(0)
    curvature = math.pi * positions.square().mean(0) + 1e-9
    for _ in range(tuning.DIRECTION_STEPS):
        aligned = response * steering(-cosines, positions)
        total = aligned.sum(-1, keepdim=True)
        step = (aligned * total.conj()).imag @ positions / (curvature * (power(total) + 1e-12))
        cosines = cosines + step.clamp(-tuning.MAX_DIRECTION_STEP, tuning.MAX_DIRECTION_STEP)
    return cosines


def shrink(response: Tensor, wave: Tensor, variance: Tensor) -> Tensor:
    """A unit beam between a measured response [..., Na], with noise of `variance` on each entry, and a plane wave."""
    along = wave * (response * wave.conj()).sum(-1, keepdim=True)
    off_wave = power(response - along).sum(-1) + 1e-12
    others = wave.count_nonzero(-1) - 1  # without the empty beams that a batch adds
    trust = (1 - others * variance / off_wave).clamp(min=0.0)
    return unit(along + trust[..., None] * (response - along))


def toward_plane_wave(response: Tensor, variance: Tensor, grid: Grid) -> Tensor:
    """`shrink` toward the plane wave that is most like the response."""
    return shrink(response, plane_wave(nearest_direction(response.detach(), grid), grid), variance)


def restored(beam: Tensor, response: Tensor, grid: Grid) -> Tensor:
    """The true beams [B, D, Na] of those seen through the front end's `response` [B, Na, Na].

    Inverting it would bring the interference back, so what it took is filled in from the plane wave that fits the rest.
    """
    whole = beam
    for _ in range(tuning.RESTORING_STEPS):
        wave = plane_wave(nearest_direction(whole.detach(), grid), grid)
        seen = wave @ response.mT
        whole = beam + (wave - seen) * (beam * seen.conj()).sum(-1, keepdim=True) / (
            power(seen).sum(-1, keepdim=True) + 1e-6
        )
    return whole
