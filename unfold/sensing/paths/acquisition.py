"""Acquisition: find the devices in a comb, with their delay and fine Doppler, whatever symbols they send."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.dsp.lag_scan import scan_likeliest
from unfold.dsp.slots import fixed_shapes, packed, used_first
from unfold.numerics import phasor, power, power_of_two, rows_of, take, vertex
from unfold.sensing.interface import Found
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.combs import Combs
from unfold.sensing.paths.placement import Placement
from unfold.sensing.paths.tracks import Tracks, best_frequency, energy, is_unresolved


class Hits(NamedTuple):
    """[B, H]: the likeliest devices of each comb, one comb after another."""

    evidence: Tensor
    energy: Tensor  # the mean power of its amplitudes
    device: Tensor
    delay: Tensor  # in samples
    doppler: Tensor  # in cycles a symbol, modulo 1
    frequency: Tensor  # the offset, in cycles a sample
    beam: Tensor  # [B, H, K]


def combined_at(samples: Tensor, combs: Combs, starts: Tensor, symbols: int, grid: Grid) -> Tensor:
    """The periods [B, C, R, T, M] of each comb in these samples, for packets that begin at `starts` [R]."""
    batch, count = combs.used.shape
    frequency, beam = [part.repeat_interleave(starts.shape[0], dim=1) for part in (combs.frequency, combs.beam)]
    placement = Placement(starts.repeat(batch, count), frequency, beam, symbols, samples.shape[2], grid)
    return placement.combine(samples).unflatten(1, (count, -1))


def acquire(
    periods: Tensor,
    starts: Tensor,
    combs: Combs,
    codes: Tensor,
    lagged: Tensor,
    count: int,
    grid: Grid,
    wanted: Tensor | None = None,
) -> Hits:
    """Screen every device, start and delay on the lags of a table, then measure `count` devices of each comb exactly.

    `periods` [B, C, R, T, M] were combined for the `starts` [B, C, R]. Only the devices `wanted` [B, U] compete.
    """
    bins, shape = grid.bins, [starts.shape[0], starts.shape[1], -1]
    periods, used = periods.flatten(0, 1), combs.used.flatten()
    is_ragged = starts.shape[0] > 1 and not fixed_shapes()  # the bursts of a batch have unequal numbers of combs
    some, place = packed(used) if is_ragged else (used, used)
    rows = half_samples(periods[some] if is_ragged else periods).flatten(1, 2)
    heights, taps = scan_likeliest(rows.flatten(0, 1), lagged, tuning.DOPPLERS_PER_LAG * lagged.shape[0])
    height, row = heights.unflatten(0, (-1, rows.shape[1])).max(1)
    if wanted is not None:
        wanted = wanted.repeat_interleave(starts.shape[1], dim=0)
        height = torch.where(wanted[some] if is_ragged else wanted, height, -math.inf)
    device = height.topk(min(count, height.shape[1])).indices
    row = row.gather(1, device)
    tap = taps.reshape(rows.shape[0], -1).gather(1, row * height.shape[1] + device)

    aligned = take(rows, row)
    index = (tap[..., None, None] + torch.arange(bins, device=tap.device)) % bins
    aligned = aligned.gather(3, index.expand_as(aligned))
    height, level, doppler = periodogram_peak(aligned, rows_of(codes, device))
    if is_ragged:
        height, level, doppler, device, row, tap = [part[place] for part in [height, level, doppler, device, row, tap]]

    variant, start = (row % 2).view(shape), starts.gather(2, (row // 2).view(shape))
    late = (tap.view(shape) - start % grid.length + bins // 2) % bins - bins // 2
    return Hits(
        (height.view(shape) * combs.used[..., None]).flatten(1),
        level.view(starts.shape[0], -1),
        device.view(starts.shape[0], -1),
        (start + late + 0.5 * variant).flatten(1),
        doppler.view(starts.shape[0], -1),
        combs.frequency.repeat_interleave(device.shape[1], dim=1),
        combs.beam.repeat_interleave(device.shape[1], dim=1),
    )


def is_held(hits: Hits, tracks: Tracks, symbols: int, grid: Grid) -> Tensor:
    """[B, H]: whether a hit is only what cancelling one of the tracks has left."""
    delay = hits.delay[..., None] - (tracks.start + tracks.phase[..., phase_model.DELAY])[:, None]
    doppler = hits.doppler[..., None] - tracks.phase[..., phase_model.DOPPLER][:, None]
    same = (hits.device[..., None] == tracks.device[:, None]) & (delay.abs() < tuning.PACKET_SYMBOLS * grid.length)
    same = same & (hits.energy[..., None] < energy(tracks)[:, None])  # a stronger hit shows that the track is wrong
    return (same & is_unresolved(torch.stack([doppler, delay / grid.bins]), symbols, grid, 1)).any(2)


def best_of_device(hits: Hits, devices: int) -> Tensor:
    """[B, H]: whether no other hit of its device has more evidence."""
    best = hits.evidence.new_zeros(hits.device.shape[0], devices).scatter_reduce(1, hits.device, hits.evidence, "amax")
    return hits.evidence == best.gather(1, hits.device)


def proposed(hits: Hits, admitted: Tensor) -> Found:
    """The hits that are `admitted` [B, H], in as few slots as they need."""
    order = used_first(admitted)
    bursts, level = torch.arange(order.shape[0], device=order.device)[:, None], hits.energy * admitted
    parts = [hits.device, hits.delay, hits.doppler, hits.frequency, hits.beam * level.sqrt()[..., None], level]
    device, delay, f, g, signature, score = [part[bursts, order] for part in parts]
    return Found(device, delay, f, g, signature, score)


def half_samples(periods: Tensor) -> Tensor:
    """Periods [..., T, M] as they are and half a sample on, [..., 2, T, M]."""
    advance = phasor(torch.arange(periods.shape[-1], device=periods.device) / (2 * periods.shape[-1]))
    return torch.stack([periods, torch.fft.ifft(torch.fft.fft(periods) * advance)], dim=-3)


def near_known(combs: Combs, tracks: Tracks, beam: Tensor, kept: Tensor, grid: Grid) -> Combs:
    """Give each comb the multiple of the spacing that the tracks in its beam have.

    What lies between samples depends on it. For the same reason, only a track with a fractional delay shows it.
    """
    if grid.span == grid.bins:
        return combs
    shows = (math.pi * tracks.phase[..., phase_model.DELAY].detach()).sin().square() * kept
    weight = power(combs.beam @ beam.mH) * shows[:, None]
    mean = (weight * best_frequency(tracks).detach()[:, None]).sum(2) / (weight.sum(2) + tuning.MULTIPLE_DOUBT)
    return Combs(combs.used, combs.frequency + ((mean - combs.frequency) * grid.bins).round() / grid.bins, combs.beam)


def periodogram_peak(aligned: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit a code, with any amplitudes, to combined periods [..., T, M]: its log-likelihood ratio, power and Doppler.

    Each l has a noise of its own, because another device's symbols make some louder than others.
    """
    symbols = codes.shape[-2]
    level = power(aligned).sum(-2, keepdim=True)
    norms = power(codes).sum(-2, keepdim=True) * level
    size = power_of_two(2 * symbols)
    shares = power(torch.fft.fft((aligned * codes.conj() * (norms + 1e-20).rsqrt()).mT, n=size))
    spectrum = shares.sum(-2)
    peak = spectrum.argmax(-1, keepdim=True)
    between = vertex(spectrum.gather(-1, (peak + torch.arange(-1, 2, device=peak.device)) % size))
    explained = shares.gather(-1, peak[..., None].expand_as(shares[..., :1]))[..., 0].clamp(
        max=tuning.MAX_EXPLAINED_SHARE
    )
    level = explained.mean(-1) * level.mean((-2, -1))
    return (1 - symbols) * (-explained).log1p().sum(-1), level, (peak[..., 0] + between) / size
