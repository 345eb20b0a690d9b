"""The EM step of the path operator, in place of line 20 of Algorithm 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfold.dsp.beams import toward_plane_wave
from unfold.link.array import to_angles, to_antennas
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import centred, phasor, power, unit
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import Measurement, shifts, under_shifts
from unfold.sensing.paths.newton import drift_gains, newton_step, prior_weights
from unfold.sensing.paths.operator import PathOperator, Seats
from unfold.sensing.paths.timing import realigned
from unfold.sensing.paths.tracks import Tracks, best_frequency

EM_CONSTANTS = {
    "curve_step": Range(1.0, 0.2, 1.6),  # of the phase model and the fading
    "slope_step": Range(1.0, 0.2, 1.6),  # of the frequency offset
    "beam_doubt": Range(1.3, 0.8, 4.0),  # a departure from a plane wave counts above this many times the noise's
    "drift_samples": Range(0.3, 0.01, 1.0),  # the priors' deviations: the delay's drift over `PRIOR_BURST_S`,
    "chirp_cycles": Range(0.03, 0.002, 0.2),  # the phase's bend from the Doppler rate,
    "wander_cycles": Range(0.008, 0.0005, 0.05),  # and from phase noise and close paths;
    "fading_depth": Range(0.06, 0.005, 0.3),  # and the amplitude's change
}
# Those four deviations grow with these powers of the burst's duration. The last also serves gaps, at any duration.
GROWTH = (1.0, 2.0, 0.5, 0.0)


class Refit(NamedTuple):
    tracks: Tracks
    seats: Seats | None  # those of the operator, if they still hold
    turn: Tensor | None  # [B, S, M]: amplitudes that were valid before are valid times this


class PathEm(nn.Module):
    """The EM step of a `PathOperator`. It moves each path toward the residual plus the path's own signal.

    It regresses the phase of that signal, after prefix combining, on the modes of the path's phase: Doppler, delay,
    their drifts, and slow bends. The step sizes and the priors are learned.

    Args:
        scenario: The link.
        sets: The number of sets of constants. With one, all layers share it.
    """

    prior_weights: Tensor
    growth: Tensor

    def __init__(self, scenario: Scenario, sets: int = 1) -> None:
        super().__init__()
        self.register_buffer("prior_weights", prior_weights(), persistent=False)
        self.register_buffer("growth", torch.tensor(GROWTH), persistent=False)
        self.symbol_s = scenario.symbol_s
        self.sets = nn.ModuleList(Bounded(EM_CONSTANTS) for _ in range(sets))

    def forward(
        self, operator: PathOperator, residual: Tensor, held: Tensor, realigns: bool, layer: int, steps: int = 2
    ) -> Refit:
        """Measure each path, and take one step. The step's direction has no gradient, and its size has.

        Args:
            operator: The paths so far.
            residual: What the amplitudes `held` leave, from `operator.residual`.
            held: The amplitudes `[B, S, M]` that have been subtracted.
            realigns: Also refit the start, the frequency and the beam.
            layer: The index of the layer that follows.
            steps: How many steps these paths have had. The first two are whole, since nothing of them is subtracted.
        """
        tracks, link, chips = operator.tracks, operator.link, operator.chips.detach()
        constants = self.constants(layer)
        curve_step, slope_step, doubt = constants[:3].unbind()
        deviations = constants[3:] * (chips.shape[2] * self.symbol_s / tuning.PRIOR_BURST_S) ** self.growth
        found, prior = operator.measure(residual, held), deviations.pow(-2) @ self.prior_weights
        model = torch.fft.fft(chips * found.amplitudes.detach()[:, :, None])
        error = torch.fft.fft(found.left.detach()) * model.conj() / link.grid.bins
        step = curve_step if steps < tuning.FIRST_STEPS else curve_step / (1 + tuning.CROWDING * operator.load())
        step = step * newton_step(found, error, tracks, prior, operator.tables)
        modes = tracks.phase.shape[2]
        phase, fading = tracks.phase + step[..., :modes], (tracks.fading + step[..., modes:-1]).clamp(-1.0, 1.0)
        start, beam, frequency, amplitudes = tracks.start, tracks.beam, best_frequency(tracks), found.amplitudes
        turn: Tensor | None = None

        shows_slope = link.positive and link.grid.length == link.grid.bins
        if shows_slope:
            place = (
                torch.arange(link.grid.bins, device=start.device) + phase[..., phase_model.DELAY, None].detach() + 0.5
            ) % link.grid.bins - link.grid.bins / 2
            change = slope_step * slope_along_delay(amplitudes.detach(), place)
            frequency, amplitudes = frequency + change, amplitudes * phasor(-change[..., None] * place)
        if realigns:
            with torch.no_grad():
                match = operator.placement.correlate(torch.fft.ifft(model * operator.rotation), residual)
                own = (found.amplitudes.conj() * held * found.norm).sum(2)
                move, change, slope, cycles, response = realigned(match, own, beam, operator.placement, link.grid)
            start, cycles = start + move, cycles + frequency.detach() * move
            frequency = frequency + change + slope_step * slope
            noise = 1 / ((power(amplitudes) / found.variance).sum(2).detach() + 1)
            beam = self.beam(operator, response, doubt * noise)
            if steps == 0 and link.grid.span > link.grid.bins:
                change, later, _, _ = best_shift(operator, found, error, tuning.FIRST_DELAYS)
                frequency = frequency + change
                phase = phase + pad((later - step[..., phase_model.DELAY])[..., None], [1, modes - 2])
            elif not shows_slope:
                change, _, amplitudes, turn = best_shift(operator, found, error, 1)
                frequency = frequency + change
            if link.grid.length > link.grid.bins:  # the start is the first sample after the delay
                margin = (tuning.ON_SAMPLE_SPREAD * noise.sqrt()).clamp(max=tuning.ON_SAMPLE)
                late = (phase[..., phase_model.DELAY].detach() - margin).ceil()
                cycles = cycles + late * (frequency.detach() + (link.grid.bins - 1) / (2 * link.grid.bins))
                start, phase = start + late.long(), phase - pad(late[..., None], [1, modes - 2])
            phase = phase + pad((cycles - cycles.round())[..., None], [modes - 1, 0])
        seats = None if realigns or shows_slope else operator.seats
        frequencies, amplitudes = frequency[..., None], amplitudes[:, :, None]
        return Refit(
            Tracks(tracks.device, start, phase, fading, beam, frequencies, amplitudes, found.variance), seats, turn
        )

    def constants(self, layer: int) -> Tensor:
        """Return the constants of the step before a layer."""
        values: list[Tensor] = []
        for place, one in enumerate(self.sets):
            if place == layer % len(self.sets):
                values.append(one.values())  # type: ignore[operator]
        return values[0]

    def beam(self, operator: PathOperator, response: Tensor, variance: Tensor) -> Tensor:
        """Return unit beams. Over all angles they are drawn toward a plane wave, which a few beams do by themselves."""
        grid = operator.grid
        if operator.link.doppler_bins == 1:
            return unit(response)
        return to_angles(toward_plane_wave(to_antennas(response, grid.array_z), variance, grid), grid.array_z)


def best_shift(
    operator: PathOperator, found: Measurement, error: Tensor, delays: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The changes of frequency and of delay [B, S] that fit best together, with their `under_shifts`.

    A wrong multiple of the spacing biases a new path's delay, and may fit best there. So it tries several `delays`.
    """
    tracks, link = operator.tracks, operator.link
    change = shifts(tracks, link.grid, link.symbol_samples, link.positive)
    later = centred(delays, found.norm) / max(delays - 1, 1)
    amplitudes, turns = under_shifts(found, operator.chips, tracks, change, link.grid, later if delays > 1 else None)
    fit = power(amplitudes.detach()) @ found.norm.detach()[..., None]
    if link.grid.span > link.grid.bins:
        fit = fit + drift_gains(found, error, tracks, change).repeat(1, 1, delays)[..., None]
    best = fit.argmax(2, keepdim=True)
    rows = best.expand(-1, -1, 1, link.grid.bins)
    amplitudes, turns = amplitudes.gather(2, rows)[:, :, 0], turns.gather(2, rows % change.shape[2])[:, :, 0]
    return (
        change.gather(2, best[..., 0] % change.shape[2])[..., 0],
        later[best[..., 0, 0] // change.shape[2]],
        amplitudes,
        turns,
    )


def slope_along_delay(amplitudes: Tensor, place: Tensor) -> Tensor:
    """The Newton step [B, S] of the frequency in y, where positive levels show it as a phase that turns along l."""
    bins, weight = amplitudes.shape[2], power(amplitudes) + 1e-30
    place = place - (place * weight).sum(2, keepdim=True) / weight.sum(2, keepdim=True)
    weighted = amplitudes * weight.sqrt()
    total = weighted.sum(2)
    moment = ((weighted * place).sum(2) * total.conj()).imag * weight.sum(2) / (power(total) + 1e-30)
    limit = tuning.MAX_FREQUENCY_STEP_LINES / bins
    return (moment / (2 * math.pi * (place.square() * weight).sum(2))).clamp(-limit, limit)
