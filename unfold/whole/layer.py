"""One layer: every track is refitted at once, on the residual plus its own signal, and subtracted again."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.core.bounded import Bounded, Range
from unfold.numerics import centred, phasor, power, take
from unfold.whole.beams import nearest_direction, plane_wave, shrink
from unfold.whole.fold import aligned, faded, fold, modulated, periods_of, presence, realign, render, rotation
from unfold.whole.grid import Codebook, Grid, evidence, noise_peak
from unfold.whole.newton import curve_step, fading_step, prior_precision, slope_step
from unfold.whole.tracks import Tracks, energy, is_echo, join, only, siblings, strength

LAYER_CONSTANTS = {
    "residual_step": Range(0.95, 0.4, 1.2),
    "crowding": Range(3.0, 0.5, 12.0),  # how much tracks that share a comb and a beam slow each other's steps
    "curve_step": Range(1.0, 0.2, 1.6),
    "slope_step": Range(1.0, 0.2, 1.6),
    "beam_step": Range(0.95, 0.2, 1.4),
    "beam_doubt": Range(1.3, 0.8, 4.0),  # a response's misfit counts only above this many times what noise gives
    "drift_samples": Range(0.3, 0.01, 1.0),  # the priors' deviations: the delay's drift over a burst,
    "chirp_cycles": Range(0.03, 0.002, 0.2),  # the phase's bend from the Doppler rate,
    "wander_cycles": Range(0.008, 0.0005, 0.05),  # and from phase noise and close paths;
    "fading_depth": Range(0.06, 0.005, 0.3),  # and the amplitude's change
}


class Fit(NamedTuple):
    """The tracks found so far, and what they leave of the signal."""

    tracks: Tracks
    waveforms: Tensor  # [B, D, time]
    residual: Tensor  # [B, Na, time]


def subtract(signal: Tensor, tracks: Tracks, book: Codebook, grid: Grid) -> Fit:
    waveforms = render(tracks, book, grid, signal.shape[2])
    return Fit(tracks, waveforms, torch.baddbmm(signal, -tracks.beam.mT, waveforms))


class TrackingLayer(nn.Module):
    def __init__(self, realigns: bool, keep_margin: float) -> None:
        super().__init__()
        self.realigns, self.keep_margin = realigns, keep_margin
        self.constants = Bounded(LAYER_CONSTANTS)

    def forward(self, signal: Tensor, fit: Fit, others: Tracks | None, book: Codebook, grid: Grid) -> Fit:
        """The `others` are already out of the signal, and only judge which tracks to keep."""
        step, crowding, curve_rate, slope_rate, beam_rate, doubt, drift, chirp, wander, depth = self.constants()
        tracks, symbols = fit.tracks, book.codes.shape[1]
        step = step / (1 + crowding * load(tracks, symbols, grid))
        beam = update_beam(fit, beam_rate * step, doubt, grid)
        own = (tracks.beam * beam.conj()).sum(-1, keepdim=True) * fit.waveforms
        streams = torch.baddbmm(own, step * beam.conj(), fit.residual)

        start, slope, curve, fading = tracks.start, tracks.slopes[..., 0], tracks.curve, tracks.fading
        codes, turn = faded(tracks.device, fading, book), rotation(curve, book, grid)
        spare = (grid.span // grid.bins + 1) // 3 if self.realigns else 0
        periods, move = periods_of(streams, start, symbols, spare, grid), torch.zeros_like(start)
        if spare > 0:
            move, slope = realign(periods.detach(), slope.detach(), codes.detach(), turn.detach(), grid)
        start = start + move * grid.bins
        bodies, weighted = fold(periods, move, slope, grid)
        share = presence(start, symbols, signal.shape[2], grid).to(slope.dtype) / grid.span

        prior = prior_precision(drift, chirp, wander)
        for _ in range(2):
            seen = aligned(bodies, turn)
            model = codes * least_squares(seen, codes, share).unsqueeze(-2)
            noise = power(seen - share * model).mean((2, 3))[..., None] / step.square()
            curve = curve + curve_rate * curve_step(seen, model, share, curve, noise * prior, book)
            fading = fading + curve_rate * fading_step(seen, model, share, fading, noise / depth.square(), book)
            codes, turn = faded(tracks.device, fading, book), rotation(curve, book, grid)

        change = shifts(slope, curve[..., 0], grid)
        if grid.span > grid.bins:
            model = modulated(codes, least_squares(aligned(bodies, turn), codes, share), turn)
            slope = slope + slope_rate * slope_step(weighted, model, share, grid)
        change, amplitudes, variance = solve(bodies, change, codes, turn, share, grid)
        slopes, variance = slope[..., None] + change, variance / step.square()
        tracks = settle(Tracks(tracks.device, start, curve, fading, beam, slopes, amplitudes, variance), grid)
        return subtract(signal, only(tracks, self.worth_keeping(tracks, others, step[..., 0], book, grid)), book, grid)

    def worth_keeping(self, tracks: Tracks, others: Tracks | None, step: Tensor, book: Codebook, grid: Grid) -> Tensor:
        """Not noise, an echo, or a strong track's misfit: 30 dB below it with its code, or 40 dB in its beam."""
        clear = evidence(strength(tracks) / step.clamp(max=1.0), book) > noise_peak(book, self.keep_margin)
        if others is not None:
            tracks = join(tracks, others)
        level, beam = energy(tracks), tracks.beam.detach()
        shadow = torch.where(siblings(tracks, grid), 1e-3, 1e-4 * power(beam @ beam.mH)) * level[:, None]
        return clear & ((level > shadow.amax(2)) & ~is_echo(tracks, level, book, grid))[:, : clear.shape[1]]


def load(tracks: Tracks, symbols: int, grid: Grid) -> Tensor:
    """The share [B, D, 1] of a track's T M values that other tracks' amplitudes also fit. All move at once, and
    would overshoot together."""
    slope, beam = tracks.slopes[..., 0].detach() * grid.bins, tracks.beam.detach()
    apart = slope[..., None] - slope[:, None]
    lines = ((apart - apart.round()) * grid.span / grid.bins).sinc().square()
    together = (1 - (tracks.start[..., None] - tracks.start[:, None]).abs() / (symbols * grid.length)).clamp(min=0.0)
    overlap = lines * together * power(beam @ beam.mH) * (tracks.device >= 0)[:, None]
    return (overlap.sum(2, keepdim=True) - 1).clamp(min=0.0) / symbols


def update_beam(fit: Fit, step: Tensor, doubt: Tensor, grid: Grid) -> Tensor:
    """Correlate each antenna's residual with each waveform. A track that is still silent keeps its beam."""
    tracks, total = fit.tracks, torch.view_as_real(fit.waveforms).square().sum((2, 3))[..., None]
    response = tracks.beam + step * (fit.waveforms @ fit.residual.mH).conj() / (total + 1e-12)
    wave = plane_wave(nearest_direction(response.detach(), grid), grid)
    return torch.where(total > 0, shrink(response, wave, doubt / (strength(tracks) + 1)), tracks.beam)


def least_squares(seen: Tensor, codes: Tensor, share: Tensor) -> Tensor:
    """The amplitudes [..., M] in aligned bodies [..., T, M], of which each symbol has a `share`."""
    return (seen * codes.conj()).sum(-2) / ((share * power(codes)).sum(-2) + 1e-6)


def shifts(slope: Tensor, doppler: Tensor, grid: Grid) -> Tensor:
    """The K changes of slope [B, D, K] that the fold cannot see."""
    whole = centred(2 * grid.reach + 1, slope)
    if grid.span > grid.bins:
        return (whole - (slope.detach()[..., None] * grid.bins).round()) / grid.bins
    # One period does not show its slope, so take it from the turn between symbols.
    return (whole + (doppler - doppler.round())[..., None]) / grid.length - slope[..., None]


def solve(
    bodies: Tensor, change: Tensor, codes: Tensor, turn: Tensor, share: Tensor, grid: Grid
) -> tuple[Tensor, Tensor, Tensor]:
    """The changes of slope with the best fitting first, the amplitudes under each, and their variance."""
    place = (torch.arange(grid.bins, device=change.device) - grid.guard) % grid.bins + grid.guard - (grid.span - 1) / 2
    seen = aligned(bodies[:, :, None] * phasor(-change[..., None] * place)[:, :, :, None], turn[:, :, None])
    amplitudes = least_squares(seen, codes[:, :, None], share[:, :, None])
    weight = (share * power(codes)).sum(2) + 1e-6
    order = (power(amplitudes.detach()) * weight[:, :, None]).sum(-1).argsort(dim=2, descending=True, stable=True)
    amplitudes = amplitudes.gather(2, order[..., None].expand_as(amplitudes))
    seen = take(seen.flatten(0, 1), order[..., :1].flatten(0, 1)).view_as(bodies)
    left = power(seen - share * codes * amplitudes[:, :, :1]).sum(2) + 1e-5 * power(seen).sum(2) + 1e-12
    return change.gather(2, order), amplitudes, pooled(left, (share.sum(2) - 1).clamp(min=1.0)) / weight


def pooled(left: Tensor, count: Tensor) -> Tensor:
    """The noise at each l from `count` values: the mean over l, unless they differ by more than chance."""
    mean = left.mean(2, keepdim=True)
    trust = (1 - 2 / (count * (left / mean - 1).square().mean(2, keepdim=True) + 1e-6)).clamp(min=0.0)
    return torch.lerp(mean, left, trust) / count


def settle(tracks: Tracks, grid: Grid) -> Tracks:
    """Move each start to the first sample after the delay, and keep the phase. A delay just past a sample is on it."""
    move = (tracks.curve[..., 1].detach() - 0.03).ceil()
    curve = tracks.curve - move[..., None] * (torch.arange(tracks.curve.shape[2], device=move.device) == 1)
    turn = phasor(move[..., None] * (tracks.slopes + (grid.bins - 1) / (2 * grid.bins)))
    amplitudes = tracks.amplitudes * turn[..., None]
    return Tracks(
        tracks.device,
        tracks.start + move.long(),
        curve,
        tracks.fading,
        tracks.beam,
        tracks.slopes,
        amplitudes,
        tracks.variance,
    )
