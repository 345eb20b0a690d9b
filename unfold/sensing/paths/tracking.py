"""Refit tracks on their own signals: the beam, the phase model, the amplitudes, and whether each is worth keeping."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import nearest_direction, plane_wave, shrink
from unfold.dsp.grid import Grid
from unfold.numerics import phasor, power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import least_squares, solve
from unfold.sensing.paths.combining import (
    combine_periods,
    derotate,
    faded,
    modulated,
    periods_of,
    phase_rotation,
    realign,
    samples_inside,
)
from unfold.sensing.paths.newton import fading_step, frequency_step, phase_step
from unfold.sensing.paths.tables import CodeTables, evidence, noise_peak
from unfold.sensing.paths.tracks import Tracks, best_frequency, energy, is_echo, join, siblings, strength


class Combined(NamedTuple):
    """Each track's own signal after prefix combining, with the timing and the model that it was combined for."""

    start: Tensor  # [B, D]
    frequency: Tensor  # [B, D]
    mean: Tensor  # [B, D, T, M], the mean period of each symbol
    weighted: Tensor  # [B, D, T, M], the same weighted by time
    share: Tensor  # [B, D, T, 1], of each symbol that lies within the signal
    codes: Tensor  # [B, D, T, M], `faded`
    rotation: Tensor  # [B, D, T, M], the `phase_rotation`


class StepSizes(NamedTuple):
    """Of the Newton steps, with the precisions of their priors."""

    phase: Tensor  # and of the fading
    frequency: Tensor
    phase_prior: Tensor  # [modes]
    fading_prior: Tensor


class Curves(NamedTuple):
    """A track's slow parameters after the Newton steps, with the codes and the rotation that they give."""

    phase: Tensor
    fading: Tensor
    codes: Tensor
    rotation: Tensor


def updated_beam(tracks: Tracks, response: Tensor, doubt: Tensor, grid: Grid) -> Tensor:
    """A measured response [B, D, Na], drawn toward a plane wave as far as `doubt` times its noise allows."""
    wave = plane_wave(nearest_direction(response.detach(), grid), grid)
    return shrink(response, wave, doubt / (strength(tracks) + 1))


def combine(streams: Tensor, tracks: Tracks, realigns: bool, tables: CodeTables, grid: Grid) -> Combined:
    """Combine the periods of each track's beamformed stream [B, D, time], at a better timing if it `realigns`."""
    symbols, frequency = tables.codes.shape[1], best_frequency(tracks)
    codes, rotation = faded(tracks.device, tracks.fading, tables), phase_rotation(tracks.phase, tables, grid)
    spare = (grid.span // grid.bins + 1) // tuning.STARTS_PER_SYMBOL if realigns else 0
    periods, move = periods_of(streams, tracks.start, symbols, spare, grid), torch.zeros_like(tracks.start)
    if spare > 0:
        move, frequency = realign(periods.detach(), frequency.detach(), codes.detach(), rotation.detach(), grid)
    start = tracks.start + move * grid.bins
    mean, weighted = combine_periods(periods, move, frequency, grid)
    share = samples_inside(start, symbols, streams.shape[2], grid).to(frequency.dtype) / grid.span
    return Combined(start, frequency, mean, weighted, share, codes, rotation)


def newton_steps(
    combined: Combined, tracks: Tracks, sizes: StepSizes, step: Tensor, count: int, tables: CodeTables, grid: Grid
) -> Curves:
    """`count` steps on the phase model and the fading. The streams held a share `step` [B, D, 1] of the residual."""
    phase, fading, codes, rotation = tracks.phase, tracks.fading, combined.codes, combined.rotation
    for _ in range(count):
        seen = derotate(combined.mean, rotation)
        model = codes * least_squares(seen, codes, combined.share).unsqueeze(-2)
        noise = power(seen - combined.share * model).mean((2, 3))[..., None] / step.square()
        phase = phase + sizes.phase * phase_step(seen, model, combined.share, phase, noise * sizes.phase_prior, tables)
        fading = fading + sizes.phase * fading_step(
            seen, model, combined.share, fading, noise * sizes.fading_prior, tables
        )
        codes, rotation = faded(tracks.device, fading, tables), phase_rotation(phase, tables, grid)
    return Curves(phase, fading, codes, rotation)


def frequency_from_periods(combined: Combined, curves: Curves, size: Tensor, grid: Grid) -> Tensor:
    """The frequency [B, D] after one Newton step. A symbol of one period does not show it."""
    if grid.span == grid.bins:
        return combined.frequency
    amplitudes = least_squares(derotate(combined.mean, curves.rotation), curves.codes, combined.share)
    model = modulated(curves.codes, amplitudes, curves.rotation)
    return combined.frequency + size * frequency_step(combined.weighted, model, combined.share, grid)


def with_amplitudes(
    tracks: Tracks, combined: Combined, curves: Curves, frequency: Tensor, change: Tensor, step: Tensor, grid: Grid
) -> Tracks:
    """The refitted tracks, with their amplitudes under each `change` [B, D, K] of the frequency."""
    change, amplitudes, variance = solve(combined.mean, change, curves.codes, curves.rotation, combined.share, grid)
    frequencies = frequency[..., None] + change
    return Tracks(
        tracks.device,
        combined.start,
        curves.phase,
        curves.fading,
        tracks.beam,
        frequencies,
        amplitudes,
        variance / step.square(),
    )


def worth_keeping(
    tracks: Tracks, others: Tracks | None, step: Tensor, margin: float, tables: CodeTables, grid: Grid
) -> Tensor:
    """Which tracks [B, D] are not noise, an echo, or residue from cancelling a stronger one, here or in `others`."""
    clear = evidence(strength(tracks) / step.clamp(max=1.0), tables) > noise_peak(tables, margin)
    if others is not None:
        tracks = join(tracks, others)
    level, beam = energy(tracks), tracks.beam.detach()
    in_beam = tuning.RESIDUE_IN_BEAM * power(beam @ beam.mH)
    shadow = torch.where(siblings(tracks, grid), tuning.RESIDUE_WITH_CODE, in_beam) * level[:, None]
    return clear & ((level > shadow.amax(2)) & ~is_echo(tracks, level, tables, grid))[:, : clear.shape[1]]


def retimed(tracks: Tracks, grid: Grid) -> Tracks:
    """Move each start to the first sample after the delay, and keep the phase."""
    device, start, phase, fading, beam, frequencies, amplitudes, variance = tracks
    move = (phase[..., phase_model.DELAY].detach() - tuning.ON_SAMPLE).ceil()
    phase = phase - move[..., None] * phase_model.only_term(phase_model.DELAY, phase)
    amplitudes = amplitudes * phasor(move[..., None] * (frequencies + (grid.bins - 1) / (2 * grid.bins)))[..., None]
    return Tracks(device, start + move.long(), phase, fading, beam, frequencies, amplitudes, variance)
