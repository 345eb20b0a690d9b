"""The EM step of the path operator, in place of line 20 of Algorithm 1."""

import math

import torch
from torch import Tensor, nn

from unfold.dsp.grid import Grid
from unfold.dsp.observation import symbol_index
from unfold.dsp.slots import fixed_shapes
from unfold.link.array import to_angles, to_antennas
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import along_doppler, centred, phasor, power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import least_squares, shifts
from unfold.sensing.paths.combining import derotate, faded, modulated, phase_rotation, repeated
from unfold.sensing.paths.newton import prior_precision
from unfold.sensing.paths.operator import PathOperator, in_time
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracking import (
    Combined,
    Curves,
    StepSizes,
    combine,
    frequency_from_periods,
    newton_steps,
    retimed,
    updated_beam,
    with_amplitudes,
)
from unfold.sensing.paths.tracks import Tracks, best_frequency, load, with_beam

PATH_PRIORS = {
    "beam_doubt": Range(1.3, 0.8, 4.0),  # a departure from a plane wave counts above this many times the noise's
    "drift_samples": Range(0.3, 0.01, 1.0),  # the priors' deviations: the delay's drift over a burst,
    "chirp_cycles": Range(0.03, 0.002, 0.2),  # the phase's bend from the Doppler rate,
    "wander_cycles": Range(0.008, 0.0005, 0.05),  # and from phase noise and close paths;
    "fading_depth": Range(0.06, 0.005, 0.3),  # and the amplitude's change
}
EM_CONSTANTS = {
    "curve_step": Range(1.0, 0.2, 1.6),  # of the phase model and the fading
    "slope_step": Range(1.0, 0.2, 1.6),  # of the frequency offset
    **PATH_PRIORS,
}


class PathEm(nn.Module):
    """The EM step of a `PathOperator`. It moves each path toward the residual plus the path's own signal.

    It regresses the phase of that signal, after prefix combining, on the modes of the path's phase: Doppler, delay,
    their drifts, and slow bends. The step sizes and the priors are learned.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.constants = Bounded(EM_CONSTANTS)
        self.symbol_samples, self.positive = scenario.symbol_samples, not scenario.complex_alphabet

    def forward(self, operator: PathOperator, residual: Tensor, w: Tensor, tables: CodeTables) -> Tracks:
        """Take one Newton step. W stays valid on the new paths.

        Args:
            operator: The paths so far.
            residual: `y - C w`.
            w: The estimate of W.
            tables: `burst.tables`.
        """
        tracks, grid = operator.tracks, operator.grid
        sizes = self._step_sizes(load(tracks, tables.codes.shape[1], grid))
        combined = combine(own_streams(operator, tracks.beam, residual, w, tables), tracks, False, tables, grid)
        curves = newton_steps(combined, tracks, sizes, torch.ones_like(sizes.frequency), 1, tables, grid)
        change = self._frequency(combined, curves, sizes, grid) - combined.frequency
        device, start, _, _, beam, frequencies, amplitudes, variance = tracks
        frequencies = frequencies + change[..., None]
        return Tracks(device, start, curves.phase, curves.fading, beam, frequencies, amplitudes, variance)

    def refit(self, operator: PathOperator, residual: Tensor, w: Tensor, realigns: bool, tables: CodeTables) -> Tracks:
        """Measure each path anew, with its beam, its amplitudes and their noise, and its timing if it `realigns`."""
        tracks, grid = operator.tracks, operator.grid
        matched = (w[:, 0] + operator.adjoint(residual)[:, 0]).transpose(1, 2)
        amplitudes = matched @ to_angles(tracks.beam, grid.array_z).conj()[..., None]
        response = to_antennas((amplitudes.mH @ matched)[:, :, 0], grid.array_z) / (power(amplitudes).sum(2) + 1e-12)
        beam = updated_beam(tracks, response, self.constants.get("beam_doubt"), grid)
        streams = own_streams(operator, beam, residual, w, tables)
        return self.measure(streams, with_beam(tracks, beam), realigns, False, tables, grid)

    def measure(
        self, streams: Tensor, tracks: Tracks, realigns: bool, are_new: bool, tables: CodeTables, grid: Grid
    ) -> Tracks:
        """Fit each track to its beamformed stream `[B, S, time]`. Tracks that `are_new` take more and whole steps."""
        shared = load(tracks, tables.codes.shape[1], grid)
        sizes, steps = self._step_sizes(shared * float(not are_new)), tuning.NEWTON_STEPS if are_new else 1
        whole = torch.ones_like(sizes.frequency)
        combined = combine(streams, tracks, realigns, tables, grid)
        curves = newton_steps(combined, tracks, sizes, whole, steps, tables, grid)
        frequency, doppler = self._frequency(combined, curves, sizes, grid), curves.phase[..., phase_model.DOPPLER]
        if grid.length > grid.bins:
            change = shifts(combined.frequency, doppler, grid)
            frequency = frequency if grid.span > grid.bins else combined.frequency
        else:
            cycles = centred(2 * grid.reach + 1, frequency) + doppler[..., None]
            if self.positive:
                cycles = cycles + (frequency.detach() * self.symbol_samples - doppler.detach()).round()[..., None]
            change, frequency = cycles / self.symbol_samples - combined.frequency[..., None], combined.frequency
        tracks = with_amplitudes(tracks, combined, curves, frequency, change, whole, grid)
        return retimed(tracks, grid) if grid.length > grid.bins else tracks

    def _step_sizes(self, shared: Tensor) -> StepSizes:
        """Return the learned sizes of the steps, and their priors, for tracks whose `load` is `shared`."""
        phase, frequency, _, drift, chirp, wander, depth = self.constants()
        phase = phase / (1 + tuning.CROWDING * shared)
        return StepSizes(phase, frequency, prior_precision(drift, chirp, wander), depth.pow(-2))

    def _frequency(self, combined: Combined, curves: Curves, sizes: StepSizes, grid: Grid) -> Tensor:
        """Return the frequency offset after one step. In y, only a positive alphabet shows it, as a slope along l."""
        if grid.length > grid.bins or not self.positive:
            return frequency_from_periods(combined, curves, sizes.frequency, grid)
        amplitudes = least_squares(derotate(combined.mean, curves.rotation), curves.codes, combined.share)
        size = (power(amplitudes) + 1e-12).sqrt()
        model = modulated(curves.codes, size * (amplitudes * size).sum(2, keepdim=True), curves.rotation)
        match, weight = (combined.mean * model.conj()).sum(2), power(model).sum(2) + 1e-30
        place = centred(grid.bins, size)
        place = place - (place * weight).sum(2, keepdim=True) / weight.sum(2, keepdim=True)
        scale = weight.sum(2) / (match.real.sum(2).abs() + 1e-30)
        slope = (place * match.imag).sum(2) * scale / (2 * math.pi * (place.square() * weight).sum(2))
        limit = tuning.MAX_FREQUENCY_STEP_LINES / grid.bins
        return combined.frequency + sizes.frequency * slope.clamp(-limit, limit)


def beamformed(signal: Tensor, beam: Tensor, grid: Grid) -> Tensor:
    """A signal in the operator's layout, in each of the beams [B, S, Na]: [B, S, time]."""
    weights = to_angles(beam, grid.array_z).conj()
    if fixed_shapes() or beam.shape[1] >= beam.shape[2]:
        return weights @ in_time(signal, grid).mT
    in_beams = (weights @ signal.flatten(1, 3).mT).unflatten(2, signal.shape[1:4])  # fewer rows to reorder
    return in_time(in_beams.flatten(0, 1)[..., None], grid).view(beam.shape[0], beam.shape[1], -1)


def own_streams(operator: PathOperator, beam: Tensor, residual: Tensor, w: Tensor, tables: CodeTables) -> Tensor:
    """The residual plus each slot's own part of `C w`, in that slot's beam, [B, S, time]."""
    tracks, grid = operator.tracks, operator.grid
    streams = beamformed(residual, beam, grid)
    in_beam = (w * to_angles(beam, grid.array_z).conj()[:, None, None]).sum(4)
    amplitudes = along_doppler(operator.dft, in_beam).permute(0, 3, 1, 2) / math.sqrt(streams.shape[2] / grid.bins)
    amplitudes = amplitudes.gather(
        3, symbol_index(-operator.tap % grid.bins, grid.bins)[:, :, None].expand_as(amplitudes)
    )
    chips = faded(tracks.device, tracks.fading, tables).unflatten(2, (-1, w.shape[1])) * amplitudes[:, :, None]
    periods = torch.fft.ifft(torch.fft.fft(chips.flatten(2, 3)) * phase_rotation(tracks.phase, tables, grid))
    return streams + repeated(periods, tracks, grid, streams.shape[2])


def turned(w: Tensor, tap: Tensor, old: Tracks, new: Tracks, grid: Grid) -> Tensor:
    """W for the `new` tracks. A new start, or a move by a multiple of the spacing, turns each symbol's phase."""
    change, index = best_frequency(new) - best_frequency(old), torch.arange(grid.bins, device=w.device)
    if grid.span > grid.bins:
        change = (change * grid.bins).round() / grid.bins
    samples = (new.start - old.start + grid.bins // 2) % grid.bins - grid.bins // 2  # the rest is whole periods
    place = index + (grid.length - tap + new.phase[..., phase_model.DELAY] + samples + 0.5 - grid.guard)[..., None]
    place = place % grid.bins - 0.5 + grid.guard - (grid.span - 1) / 2
    middle = (grid.bins - 1) / (2 * grid.bins)
    cycles = (new.start - old.start) * best_frequency(old) + samples * (change + middle)
    return w * phasor((cycles[..., None] - change[..., None] * place).detach()).mT[:, None, :, :, None]
