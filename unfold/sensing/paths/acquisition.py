"""Acquisition: find the devices in a comb, with their delay and fine Doppler, whatever symbols they send."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp import combining
from unfold.dsp.grid import Grid
from unfold.dsp.lag_scan import scan_likeliest
from unfold.numerics import phasor, power, ramp, take, vertex
from unfold.sensing.paths import tuning
from unfold.sensing.paths.combs import Combs
from unfold.sensing.paths.tables import CodeTables


class Hits(NamedTuple):
    """[B, C, G]: the likeliest G devices in each comb."""

    evidence: Tensor
    energy: Tensor  # the mean power of its amplitudes
    device: Tensor
    start: Tensor  # whole samples
    fraction: Tensor  # the delay is start + fraction, up to whole periods
    doppler: Tensor  # in cycles a symbol, modulo 1
    frequency: Tensor  # the offset, in cycles a sample


def running_sums(signal: Tensor, combs: Combs, grid: Grid, margin: int = 0) -> Tensor:
    """Each comb's beam without its Doppler, summed over periods: entry t [B, C, time] holds samples t - M, t - 2M...

    `margin` zeros come first, and as many follow.
    """
    stream = (combs.beam.conj() @ signal) * ramp(-combs.frequency, signal.shape[2])
    after = margin + grid.length + grid.bins
    stream = pad(stream, [margin, after + -(margin + signal.shape[2] + after) % grid.bins])
    return combining.running_sums(stream.unflatten(2, (-1, grid.bins))).flatten(2)


def combine_at(sums: Tensor, starts: Tensor, symbols: int, grid: Grid) -> Tensor:
    """The sum of each OFDM symbol's whole periods, [B, C, S, T, M], for packets that begin at `starts` [B, C, S]."""
    first = starts[..., None] + torch.arange(symbols, device=sums.device) * grid.length
    return combining.symbols_at(sums, first.flatten(2), grid).unflatten(2, (-1, symbols))


def acquire(sums: Tensor, starts: Tensor, combs: Combs, tables: CodeTables, grid: Grid, lags: int) -> Hits:
    """Screen every device, start and delay on a few lags, then measure about as many devices of each comb exactly."""
    symbols, bins = tables.codes.shape[1], grid.bins
    rows, fractions, shifts = half_samples(combine_at(sums, starts, symbols, grid), min(grid.reach, 1))
    rows = rows.flatten(2, 3).flatten(0, 1)
    heights, taps = scan_likeliest(
        rows.flatten(0, 1), tables.lagged[:, :lags].contiguous(), tuning.DOPPLERS_PER_LAG * lags
    )
    height, row = heights.unflatten(0, (-1, rows.shape[1])).max(1)
    device = height.topk(min(lags + tuning.SPARE_DEVICES, height.shape[1])).indices
    row = row.gather(1, device)
    tap = taps.reshape(rows.shape[0], -1).gather(1, row * height.shape[1] + device)

    aligned = take(rows, row)
    aligned = aligned.gather(
        3, ((tap[..., None, None] + torch.arange(bins, device=tap.device)) % bins).expand_as(aligned)
    )
    height, share, doppler = periodogram_peak(aligned, tables.codes[device])

    shape = [starts.shape[0], starts.shape[1], device.shape[1]]
    variant = (row % len(fractions)).view(shape)
    late = (tap.view(shape) - grid.length + bins // 2) % bins - bins // 2
    return Hits(
        height.view(shape) * combs.used[..., None],
        (share * power(aligned).mean((2, 3)) / (grid.span // bins) ** 2).view(shape),
        device.view(shape),
        starts.gather(2, (row // len(fractions)).view(shape)) + late,
        fractions[variant],
        doppler.view(shape) + combs.frequency[..., None] * grid.length,
        combs.frequency[..., None] + shifts[variant] / bins,
    )


def half_samples(combined: Tensor, shift: int) -> tuple[Tensor, Tensor, Tensor]:
    """Combined periods as they are and half a sample on, [..., 3, T, M], with each one's fraction and shift.

    What lies between samples depends on where the band begins, so on the Doppler's multiple of the spacing.
    """
    bins, like = combined.shape[-1], combined.real
    index = torch.arange(3, dtype=like.dtype, device=like.device)
    fractions, shifts = 0.5 * (index - 1).abs(), shift * (index - 1)
    subcarrier = (torch.arange(bins, device=like.device) - shifts[:, None]) % bins
    advance = phasor(fractions[:, None] * subcarrier / bins)[:, None]
    return torch.fft.ifft(torch.fft.fft(combined).unsqueeze(-3) * advance), fractions, shifts


def periodogram_peak(aligned: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit a code, with any amplitudes, to combined periods [..., T, M]: its log-likelihood ratio, share and Doppler.

    Each l has a noise of its own, because another device's symbols make some louder than others.
    """
    symbols = codes.shape[-2]
    norms = power(codes).sum(-2, keepdim=True) * power(aligned).sum(-2, keepdim=True)
    size = 8 * -(-symbols // 3)  # a quick FFT size, with over 2.5 points to a Doppler bin
    shares = power(torch.fft.fft((aligned * codes.conj() * (norms + 1e-20).rsqrt()).mT, n=size))
    spectrum = shares.sum(-2)
    peak = spectrum.argmax(-1, keepdim=True)
    between = vertex(spectrum.gather(-1, (peak + torch.arange(-1, 2, device=peak.device)) % size))
    explained = shares.gather(-1, peak[..., None].expand_as(shares[..., :1]))[..., 0].clamp(
        max=tuning.MAX_EXPLAINED_SHARE
    )
    return (1 - symbols) * (-explained).log1p().sum(-1), explained.mean(-1), (peak[..., 0] + between) / size
