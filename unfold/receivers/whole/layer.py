"""One layer: every track is refitted at once, on the residual plus its own signal, and subtracted again."""

import torch
from torch import Tensor, nn

from unfold.dsp.grid import Grid
from unfold.nn.bounded import Bounded, Range
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import shifts
from unfold.sensing.paths.em import PATH_PRIORS
from unfold.sensing.paths.fit import TrackFit, subtract
from unfold.sensing.paths.newton import prior_precision
from unfold.sensing.paths.products import correlations
from unfold.sensing.paths.tables import CodeTables, burst_samples
from unfold.sensing.paths.tracking import (
    StepSizes,
    combine,
    frequency_from_periods,
    newton_steps,
    retimed,
    updated_beam,
    with_amplitudes,
    worth_keeping,
)
from unfold.sensing.paths.tracks import Tracks, load, only, with_beam

LAYER_CONSTANTS = {
    "residual_step": Range(0.95, 0.4, 1.2),
    "crowding": Range(3.0, 0.5, 12.0),  # how much tracks that share a comb and a beam slow each other's steps
    "curve_step": Range(1.0, 0.2, 1.6),  # of the phase model and the fading
    "slope_step": Range(1.0, 0.2, 1.6),  # of the frequency offset
    "beam_step": Range(0.95, 0.2, 1.4),
    **PATH_PRIORS,
}


class TrackingLayer(nn.Module):
    def __init__(self, realigns: bool, keep_margin: float) -> None:
        super().__init__()
        self.realigns, self.keep_margin = realigns, keep_margin
        self.constants = Bounded(LAYER_CONSTANTS)

    def forward(self, signal: Tensor, fit: TrackFit, others: Tracks | None, tables: CodeTables, grid: Grid) -> TrackFit:
        """The `others` are already out of the signal, and only judge which tracks to keep."""
        step, crowding, phase_rate, frequency_rate, beam_rate, doubt, drift, chirp, wander, depth = self.constants()
        tracks, symbols = fit.tracks, tables.codes.shape[1]
        step = step / (1 + crowding * load(tracks, symbols, grid))
        beam = update_beam(fit, beam_rate * step, doubt, tables, grid)
        own = (tracks.beam * beam.conj()).sum(-1, keepdim=True) * fit.waveforms
        streams = torch.baddbmm(own, step * beam.conj(), fit.residual)

        sizes = StepSizes(phase_rate, frequency_rate, prior_precision(drift, chirp, wander), depth.pow(-2))
        combined = combine(streams, tracks, self.realigns, tables, grid)
        curves = newton_steps(combined, tracks, sizes, step, tuning.NEWTON_STEPS, tables, grid)
        change = shifts(combined.frequency, curves.phase[..., phase_model.DOPPLER], grid)
        frequency = frequency_from_periods(combined, curves, sizes.frequency, grid)
        tracks = retimed(
            with_amplitudes(with_beam(tracks, beam), combined, curves, frequency, change, step, grid), grid
        )
        kept = worth_keeping(tracks, others, step[..., 0], self.keep_margin, tables, grid)
        return subtract(signal, only(tracks, kept), tables, grid)


def update_beam(fit: TrackFit, step: Tensor, doubt: Tensor, tables: CodeTables, grid: Grid) -> Tensor:
    """Correlate each antenna's residual with each waveform. A track that is still silent keeps its beam."""
    tracks, total = fit.tracks, torch.view_as_real(fit.waveforms).square().sum((2, 3))[..., None]
    left = correlations(fit.residual, fit.waveforms, tracks, burst_samples(tables, grid))
    return torch.where(
        total > 0, updated_beam(tracks, tracks.beam + step * left / (total + 1e-12), doubt, grid), tracks.beam
    )
