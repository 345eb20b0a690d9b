"""Amplitudes of a strong packet of which a part is missing: dropped by the recorder, filtered off, or blanked.

Despreading what is left gives each amplitude another gain, and mixes in the others. So the cells that are plainly
missing, by symbol and subcarrier, are filled in from the track's own model, which is EM for least squares on the rest.
"""

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.listening.packets import tuning
from unfold.numerics import power
from unfold.sensing.paths import phase_model
from unfold.sensing.paths.amplitudes import least_squares, shifts, solve
from unfold.sensing.paths.combining import (
    combine_periods,
    derotate,
    faded,
    periods_of,
    phase_rotation,
    samples_inside,
)
from unfold.sensing.paths.fit import TrackFit
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, best_frequency


def refilled(fit: TrackFit, tables: CodeTables, grid: Grid) -> Tracks:
    """The fit's tracks, solved again under every shift of this grid."""
    tracks, symbols = fit.tracks, tables.codes.shape[1]
    streams, frequency = torch.baddbmm(fit.waveforms, tracks.beam.conj(), fit.residual), best_frequency(tracks)
    periods = periods_of(streams, tracks.start, symbols, 0, grid)
    combined = combine_periods(periods, torch.zeros_like(tracks.start), frequency, grid)[0]
    share = samples_inside(tracks.start, symbols, streams.shape[2], grid).to(frequency.dtype) / grid.span
    fading = torch.zeros_like(tracks.fading)  # it has tried to follow the gaps
    codes, rotation = faded(tracks.device, fading, tables), phase_rotation(tracks.phase, tables, grid)

    seen = derotate(combined, rotation)
    cells, model = torch.fft.fft(seen), codes * least_squares(seen, codes, share).unsqueeze(-2) * share
    model = torch.fft.fft(model * _gain_where_present(seen, model))
    filling = torch.zeros_like(cells)
    for _ in range(tuning.REFILL_STEPS):
        filling = _missing(cells, model) * model
        model = torch.fft.fft(
            codes * least_squares(torch.fft.ifft(cells + filling), codes, share).unsqueeze(-2) * share
        )

    lost = ((filling * model.conj()).real.sum((2, 3)) / (power(model).sum((2, 3)) + 1e-12)).clamp(
        0.0, tuning.MAX_REFILLED
    )
    change = shifts(frequency, tracks.phase[..., phase_model.DOPPLER], grid)
    change, amplitudes, variance = solve(
        combined + torch.fft.ifft(filling * rotation), change, codes, rotation, share, grid
    )
    variance = variance / (1 - lost[..., None]).square()
    return tracks._replace(
        fading=fading, frequencies=frequency[..., None] + change, amplitudes=amplitudes, variance=variance
    )


def _gain_where_present(seen: Tensor, model: Tensor) -> Tensor:
    """[B, D, 1, 1]: the model's gain on the symbols that are there, each counted by how much of it is."""
    match, energy = (seen * model.conj()).real.sum(3, keepdim=True), power(model).sum(3, keepdim=True) + 1e-12
    return ((match.square() / energy).sum(2, keepdim=True) / (match.sum(2, keepdim=True) + 1e-12)).clamp(min=1.0)


def _missing(cells: Tensor, model: Tensor) -> Tensor:
    """The share of each cell [B, D, T, M] of the model that is not there, if noise cannot explain that."""
    level = power(model) + 1e-12
    missing = (1 - (cells * model.conj()).real / level).clamp(0.0, 1.0)
    noise = 2 * ((cells * model.conj()).imag.square() / level).mean((2, 3), keepdim=True)  # no gap adds to this
    return missing * (missing.square() * level > tuning.ERASURE_RATIO * noise)
