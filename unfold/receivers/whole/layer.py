"""One layer: every track is refitted at once, on the residual plus its own signal, and subtracted again."""

import torch
from torch import Tensor, nn

from unfold.dsp.beams import nearest_direction, plane_wave, shrink
from unfold.dsp.grid import Grid
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import phasor, power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import least_squares, shifts, solve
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
from unfold.sensing.paths.fit import TrackFit, subtract
from unfold.sensing.paths.newton import fading_step, frequency_step, phase_step, prior_precision
from unfold.sensing.paths.products import correlations
from unfold.sensing.paths.tables import CodeTables, burst_samples, evidence, noise_peak
from unfold.sensing.paths.tracks import (
    Tracks,
    best_frequency,
    combs_of,
    energy,
    is_echo,
    join,
    only,
    siblings,
    strength,
)

LAYER_CONSTANTS = {
    "residual_step": Range(0.95, 0.4, 1.2),
    "crowding": Range(3.0, 0.5, 12.0),  # how much tracks that share a comb and a beam slow each other's steps
    "curve_step": Range(1.0, 0.2, 1.6),  # of the phase model and the fading
    "slope_step": Range(1.0, 0.2, 1.6),  # of the frequency offset
    "beam_step": Range(0.95, 0.2, 1.4),
    "beam_doubt": Range(1.3, 0.8, 4.0),  # a departure from a plane wave counts above this many times the noise's
    "drift_samples": Range(0.3, 0.01, 1.0),  # the priors' deviations: the delay's drift over a burst,
    "chirp_cycles": Range(0.03, 0.002, 0.2),  # the phase's bend from the Doppler rate,
    "wander_cycles": Range(0.008, 0.0005, 0.05),  # and from phase noise and close paths;
    "fading_depth": Range(0.06, 0.005, 0.3),  # and the amplitude's change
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

        start, frequency, phase, fading = tracks.start, best_frequency(tracks), tracks.phase, tracks.fading
        codes, rotation = faded(tracks.device, fading, tables), phase_rotation(phase, tables, grid)
        spare = (grid.span // grid.bins + 1) // tuning.STARTS_PER_SYMBOL if self.realigns else 0
        periods, move = periods_of(streams, start, symbols, spare, grid), torch.zeros_like(start)
        if spare > 0:
            move, frequency = realign(periods.detach(), frequency.detach(), codes.detach(), rotation.detach(), grid)
        start = start + move * grid.bins
        combined, weighted = combine_periods(periods, move, frequency, grid)
        share = samples_inside(start, symbols, signal.shape[2], grid).to(frequency.dtype) / grid.span

        prior = prior_precision(drift, chirp, wander)
        for _ in range(tuning.NEWTON_STEPS):
            seen = derotate(combined, rotation)
            model = codes * least_squares(seen, codes, share).unsqueeze(-2)
            noise = power(seen - share * model).mean((2, 3))[..., None] / step.square()
            phase = phase + phase_rate * phase_step(seen, model, share, phase, noise * prior, tables)
            fading = fading + phase_rate * fading_step(seen, model, share, fading, noise / depth.square(), tables)
            codes, rotation = faded(tracks.device, fading, tables), phase_rotation(phase, tables, grid)

        change = shifts(frequency, phase[..., phase_model.DOPPLER], grid)
        if grid.span > grid.bins:
            model = modulated(codes, least_squares(derotate(combined, rotation), codes, share), rotation)
            frequency = frequency + frequency_rate * frequency_step(weighted, model, share, grid)
        change, amplitudes, variance = solve(combined, change, codes, rotation, share, grid)
        frequencies, variance = frequency[..., None] + change, variance / step.square()
        tracks = retimed(Tracks(tracks.device, start, phase, fading, beam, frequencies, amplitudes, variance), grid)
        return subtract(
            signal, only(tracks, self.worth_keeping(tracks, others, step[..., 0], tables, grid)), tables, grid
        )

    def worth_keeping(
        self, tracks: Tracks, others: Tracks | None, step: Tensor, tables: CodeTables, grid: Grid
    ) -> Tensor:
        """Which tracks are not noise, an echo, or residue from cancelling a stronger track."""
        clear = evidence(strength(tracks) / step.clamp(max=1.0), tables) > noise_peak(tables, self.keep_margin)
        if others is not None:
            tracks = join(tracks, others)
        level, beam = energy(tracks), tracks.beam.detach()
        shadow = (
            torch.where(
                siblings(tracks, grid), tuning.RESIDUE_WITH_CODE, tuning.RESIDUE_IN_BEAM * power(beam @ beam.mH)
            )
            * level[:, None]
        )
        return clear & ((level > shadow.amax(2)) & ~is_echo(tracks, level, tables, grid))[:, : clear.shape[1]]


def load(tracks: Tracks, symbols: int, grid: Grid) -> Tensor:
    """The share [B, D, 1] of a track's T M values that other tracks' amplitudes also fit. All move at once, and
    would overshoot together."""
    used, frequency, beam = combs_of(tracks)
    offset = frequency * grid.bins
    apart = offset[..., None] - offset[:, None]
    lines = ((apart - apart.round()) * grid.span / grid.bins).sinc().square()
    together = (1 - (tracks.start[..., None] - tracks.start[:, None]).abs() / (symbols * grid.length)).clamp(min=0.0)
    overlap = lines * together * power(beam @ beam.mH) * used[:, None]
    return (overlap.sum(2, keepdim=True) - 1).clamp(min=0.0) / symbols


def update_beam(fit: TrackFit, step: Tensor, doubt: Tensor, tables: CodeTables, grid: Grid) -> Tensor:
    """Correlate each antenna's residual with each waveform. A track that is still silent keeps its beam."""
    tracks, total = fit.tracks, torch.view_as_real(fit.waveforms).square().sum((2, 3))[..., None]
    left = correlations(fit.residual, fit.waveforms, tracks, burst_samples(tables, grid))
    response = tracks.beam + step * left / (total + 1e-12)
    wave = plane_wave(nearest_direction(response.detach(), grid), grid)
    return torch.where(total > 0, shrink(response, wave, doubt / (strength(tracks) + 1)), tracks.beam)


def retimed(tracks: Tracks, grid: Grid) -> Tracks:
    """Move each start to the first sample after the delay, and keep the phase."""
    move = (tracks.phase[..., phase_model.DELAY].detach() - tuning.ON_SAMPLE).ceil()
    phase = tracks.phase - move[..., None] * phase_model.only_term(phase_model.DELAY, tracks.phase)
    rotation = phasor(move[..., None] * (tracks.frequencies + (grid.bins - 1) / (2 * grid.bins)))
    amplitudes = tracks.amplitudes * rotation[..., None]
    return Tracks(
        tracks.device,
        tracks.start + move.long(),
        phase,
        tracks.fading,
        tracks.beam,
        tracks.frequencies,
        amplitudes,
        tracks.variance,
    )
