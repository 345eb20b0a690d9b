"""The dense search. No comb stands out of a full band, so it tries every offset at which power is left."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import directions, plane_wave
from unfold.dsp.combs import comb_deviation, comb_levels, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.dsp.slots import fixed_shapes
from unfold.numerics import take
from unfold.sensing.paths import tuning
from unfold.sensing.paths.acquisition import Hits, acquire, running_sums
from unfold.sensing.paths.combs import Combs, among, principal_beam
from unfold.sensing.paths.tables import CodeTables, noise_peak
from unfold.sensing.paths.tracks import Tracks, from_hits


class Occupancy(NamedTuple):
    combs: Combs  # one at each offset, in its strongest beam. Those that clearly hold power are used
    power: Tensor  # [B], of a sample in those beams, above the noise


def occupancy(covariance: Tensor, samples: int, grid: Grid) -> Occupancy:
    """From the `covariance_by_offset` of so many samples."""
    frequencies, line = offsets_of(samples, grid, covariance.real)
    covariance, waves = under_lines(covariance, line), plane_wave(directions(grid, frequencies).flatten(0, 1), grid)
    level, floor = comb_levels(covariance, waves)
    noise, deviation = floor[:, None] + 1e-12, comb_deviation(samples, grid)
    beam, excess = principal_beam(covariance / noise[..., None, None], waves[level.argmax(2)], deviation)
    least = (tuning.DENSE_SHARE * excess.amax(1, keepdim=True)).clamp(min=tuning.DENSE_SIGMAS * deviation)
    used = excess > least
    return Occupancy(Combs(used, frequencies.expand_as(used), beam), (excess * used * noise).mean(1))


def dense_tracks(
    signal: Tensor, combs: Combs, starts: Tensor, wanted: Tensor, tables: CodeTables, grid: Grid
) -> Tracks:
    """The best hit of each device `wanted` [B, U] in any of the combs of a signal [B, Na, time], at `starts` [S]."""
    codes, gain, lagged, modes, trends, on_modes, on_trends = tables
    devices = torch.arange(codes.shape[0], device=signal.device) if fixed_shapes() else wanted.any(0).nonzero()[:, 0]
    some = CodeTables(codes[devices], gain, lagged.index_select(2, devices), modes, trends, on_modes, on_trends)
    combs = among(combs, combs.used)
    starts = starts.expand(combs.used.shape[0], combs.used.shape[1], -1)
    lags = min(lagged.shape[1], codes.shape[1] - 1)
    evidence, energy, index, start, fraction, doppler, frequency = acquire(
        running_sums(signal, combs, grid), starts, combs, some, grid, lags
    )
    device = devices[index]
    flat, owner = evidence.flatten(1), device.flatten(1)
    best = flat.new_zeros(wanted.shape).scatter_reduce(1, owner, flat, "amax")
    evidence = (flat * ((flat == best.gather(1, owner)) & take(wanted, owner))).view_as(evidence)
    hits = Hits(evidence, energy, device, start, fraction, doppler, frequency)
    return from_hits(hits, combs.beam, noise_peak(tables, tuning.DENSE_MARGIN_NATS), tables, grid, codes.shape[0])
