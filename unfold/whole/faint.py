"""Paths too faint to show as a comb. Once a device's waveform is known, they can be sought coherently."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.slots import fixed_shapes, used_first
from unfold.numerics import power, take
from unfold.whole.fold import faded, fold, periods_of, presence, rotation
from unfold.whole.grid import Codebook, Grid
from unfold.whole.layer import Fit, shifts, solve
from unfold.whole.rounds import waveforms_in
from unfold.whole.tracks import Tracks, join, leading, only, pick, strength


def with_faint_paths(fit: Fit, book: Codebook, grid: Grid, slots: int, reach: int = 8) -> Tracks:
    """The fit's tracks, and the strongest path within `reach` samples of each device that could use more energy.

    These paths lend their energy to the symbols. They are too weak to be worth refitting or subtracting.
    """
    needy = leading(fit.tracks, grid) & (strength(fit.tracks) < 200 * grid.bins)
    if not fixed_shapes() and not bool(needy.any()):
        return fit.tracks
    order = used_first(needy, slots)
    leads, symbols = pick(fit.tracks, order), book.codes.shape[1]
    streams = leads.beam.conj() @ fit.residual
    clear, later, faster = strongest_copy(streams.detach(), waveforms_in(fit.waveforms.detach(), order), reach)

    start, slope = leads.start + later, leads.slopes[..., 0] + faster
    curve = torch.cat([(leads.curve[..., :1] + faster[..., None] * grid.length) % 1, leads.curve[..., 1:]], dim=-1)
    share = presence(start, symbols, streams.shape[2], grid).to(slope.dtype) / grid.span
    codes, turn = faded(leads.device, leads.fading, book), rotation(curve, book, grid)
    bodies = fold(periods_of(streams, start, symbols, 0, grid), torch.zeros_like(start), slope, grid)[0]
    change, amplitudes, variance = solve(bodies, shifts(slope, curve[..., 0], grid), codes, turn, share, grid)
    found = Tracks(
        leads.device, start, curve, leads.fading, leads.beam, slope[..., None] + change, amplitudes, variance
    )
    return join(fit.tracks, only(found, clear & take(needy, order)))


def strongest_copy(streams: Tensor, waveforms: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """The peak of the cross-ambiguity of two [B, D, time]: whether noise is unlikely to have made it, its delay in
    samples, and its Doppler in cycles a sample."""
    count = streams.shape[2]
    delayed = pad(streams, [reach, reach]).unfold(2, count, 1)
    spectra = torch.fft.fft(delayed * waveforms.conj().resolve_conj()[:, :, None]).flatten(2)
    level = power(spectra)
    height, peak = level.max(2, keepdim=True)
    around = peak // count * count + (peak + torch.arange(-1, 2, device=peak.device)) % count
    left, middle, right = spectra.gather(2, around).unbind(2)
    between = ((left - right) / (2 * middle - left - right + 1e-20)).real.clamp(-0.5, 0.5)  # Jacobsen's estimator
    doppler = (peak[..., 0] % count + between) / count
    clear = height[..., 0] > level.mean(2) * (math.log(level.shape[2]) + 3)
    return clear, peak[..., 0] // count - reach, doppler - doppler.round()
