"""The searches of the operators `paths` and `samples`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.combs import covariance_by_offset
from unfold.dsp.grid import Grid
from unfold.dsp.lag_scan import lag_table
from unfold.dsp.observation import tap_codes
from unfold.dsp.slots import fixed_shapes
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import power, ramp, take
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import tuning
from unfold.sensing.paths.acquisition import (
    Hits,
    acquire,
    best_of_device,
    combined_at,
    is_held,
    near_known,
    periodogram_peak,
    proposed,
)
from unfold.sensing.paths.combs import Combs, among, comb_map, excess_power, occupancy, strongest_combs
from unfold.sensing.paths.operator import grid_for
from unfold.sensing.paths.placement import by_period
from unfold.sensing.paths.sensing import tables_of
from unfold.sensing.paths.tables import CodeTables, noise_peak
from unfold.sensing.paths.tracks import Tracks, best_frequency, only, outranked
from unfold.sensing.taps.acquisition import ADMIT_ABOVE, Acquisition


class PathSearch(Search):
    """The search of the operator `paths`. It runs `Acquisition`, and keeps one tap for each device and Doppler shift.

    The other taps are the sidelobes of a fractional delay. A second path that hides among them is found by a later
    search, when the first has been subtracted.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.acquisition, self.positive = Acquisition(scenario), not scenario.complex_alphabet
        self.admit_above = ADMIT_ABOVE

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of the codes."""
        return self.acquisition.code_table(codes)

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose the best taps of `count` devices, and half as many further taps."""
        codes, bins = burst.codes[:-1], burst.codes.shape[2]
        signal = residual.unflatten(1, (-1, bins))
        beams = self.acquisition.strongest_beams(signal)
        height, beam = self.acquisition.scan(beams, burst.table)
        held = torch.where(kept, operator.taps, height.shape[1])
        height = pad(height, [0, 1]).scatter(1, held, -math.inf)[:, :-1]
        # Each device's best tap has a list of its own, which the sidelobes of stronger devices cannot fill.
        best, tap = height.unflatten(1, (-1, bins)).topk(min(tuning.TAPS_PER_DEVICE, bins))
        tap = tap + bins * torch.arange(codes.shape[0], device=tap.device)[:, None]
        taps = torch.cat(
            [_highest(best[..., :1], tap[..., :1], count), _highest(best[..., 1:], tap[..., 1:], count // 2)], dim=1
        )
        if self.positive:
            taps, score, f, g, signature = self.acquisition.measure(signal, beams, codes, taps, beam.gather(1, taps))
        else:
            score, f, signature = _measure_each_symbol(
                signal, take(beams, beam.gather(1, taps)), taps, tables_of(burst)
            )
            g = torch.zeros_like(f)

        device, apart = taps // bins, f[..., None] - f[:, None]
        together = (apart - apart.round()).abs() * codes.shape[1] < tuning.ECHO_DOPPLER_BINS
        sidelobe = ((device[..., None] == device[:, None]) & together & outranked(score)).any(2)
        score = score * ((score > self.admit_above) & ~sidelobe)
        return Found(device, (taps % bins).to(f.dtype), f, g, signature, score)


class SampleSearch(Search):
    """The search of the operators `beams` and `samples`. It finds combs by their energy, and then the devices in them.

    No comb stands out of a full band. Every offset that holds power is then searched for the devices without a slot.

    Args:
        scenario: The link.
    """

    grid: Grid

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.grid, self.combs, self.comb_sigmas = grid_for(scenario, "samples"), tuning.COMBS, tuning.COMB_SIGMAS

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of the codes."""
        return lag_table(codes, min(tuning.DENSE_LAGS, max(codes.shape[1] - 1, 1)))

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose the paths in the residual's combs. Their number does not depend on `count`."""
        grid, tracks, devices = self.grid, operator.real_paths().tracks, burst.codes.shape[0] - 1
        covariance, samples = covariance_by_offset(residual.mT, grid), by_period(residual, grid)
        seen = comb_map(covariance, residual.shape[1], burst.basis, burst.noise, grid)
        beam = (tracks.beam if burst.basis is not None else to_antennas(tracks.beam, grid.array_z)).detach()
        held = (torch.where(kept, tracks.device, -1)[..., None] == torch.arange(devices, device=kept.device)).any(1)
        found, crowded = [nothing_found(residual)], held.sum(1) >= tuning.CROWD_DEVICES
        idle = torch.ones_like(crowded)
        if fixed_shapes() or bool(crowded.any()):
            combs = near_known(occupancy(seen), tracks, beam, kept, grid)
            found[0] = self.in_full_band(burst, samples, combs, crowded[:, None] & ~held)
            # Where combs stand apart, a strong path without a slot passes for many silent devices. Search for it too.
            sharing = (operator.real_paths().load()[..., 0] * kept).sum(1) * burst.codes.shape[1]
            idle = ((found[0].score > 0).sum(1) < tuning.FEW_FOUND) | (sharing < tuning.SHARED_COMBS * kept.sum(1))
        if fixed_shapes() or bool(idle.any()):
            known = Combs(kept, best_frequency(tracks).detach(), beam)
            combs, sigmas = strongest_combs(seen, known, grid, self.combs, self.comb_sigmas)
            found.append(
                self.in_combs(
                    burst, samples, near_known(combs, tracks, beam, kept, grid), sigmas, only(tracks, kept), idle
                )
            )
            if burst.layer == 0:
                left = excess_power(seen)
                best = left.new_zeros(kept.shape[0], devices).scatter_reduce(1, found[1].device, found[1].score, "amax")
                full = ~kept.any(1) & (best.sum(1) < tuning.FULL_SHARE * residual.shape[1] / grid.bins * left)
                if fixed_shapes() or bool(full.any()):
                    found.append(self.in_full_band(burst, samples, occupancy(seen), full[:, None] & (best == 0)))
        return joined(found)

    def in_combs(
        self, burst: Burst, samples: Tensor, combs: Combs, heights: Tensor, held: Tracks, searching: Tensor
    ) -> Found:
        """Search the clear combs, and the highest few of the others, which are mostly noise."""
        basis, chosen = burst.basis, combs.used & searching[:, None]
        if basis is not None:  # each beam gives the noise more chances to outrank a weak device
            few = ((basis != 0).any(1).sum(1, keepdim=True) + 1).clamp(min=tuning.LEAST_COMBS)
            chosen = chosen & ((chosen.cumsum(1) <= few) | (heights > tuning.CLEAR_SIGMAS))
        if not (fixed_shapes() or bool(chosen.any())):
            return nothing_found(combs.beam)
        tables = tables_of(burst)
        hits = self.hits(samples, among(combs, chosen), tables.codes, burst.table[: tuning.LAGS], tuning.LAGS)
        is_new = ~is_held(hits, held, tables.codes.shape[1], self.grid)
        return proposed(hits, (hits.evidence > noise_peak(tables, 0.0)) & is_new)

    def in_full_band(self, burst: Burst, samples: Tensor, combs: Combs, wanted: Tensor) -> Found:
        """Find the best hit of each device that is `wanted` `[B, U]`."""
        tables = tables_of(burst)
        combs = Combs(combs.used & wanted.any(1, keepdim=True), combs.frequency, combs.beam)
        sought = (wanted & combs.used.any(1, keepdim=True)).any(0)
        some = torch.arange(wanted.shape[1], device=wanted.device) if fixed_shapes() else sought.nonzero()[:, 0]
        if some.shape[0] == 0:
            return nothing_found(combs.beam)
        lagged = burst.table.index_select(2, some)
        count = lagged.shape[0] + max(wanted.shape[1] - tuning.SCREENED_DEVICES, 0) // tuning.DEVICES_PER_MEASURED
        hits = self.hits(samples, among(combs, combs.used), tables.codes[some], lagged, count, wanted[:, some])
        admitted = best_of_device(hits, some.shape[0]) & wanted[:, some].gather(1, hits.device)
        found = proposed(hits, admitted & (hits.evidence > noise_peak(tables, tuning.DENSE_MARGIN_NATS)))
        return Found(some[found.device], found.delay, found.f, found.g, found.signature, found.score)

    def hits(
        self, samples: Tensor, combs: Combs, codes: Tensor, lagged: Tensor, count: int, wanted: Tensor | None = None
    ) -> Hits:
        """Acquire about `count` devices of these codes in each comb, from the middles of equal parts of the prefix."""
        halves, grid = 2 * tuning.STARTS_PER_SYMBOL, self.grid
        starts = torch.arange(1, halves, 2, device=samples.device) * (grid.length - grid.bins) // halves
        periods = combined_at(samples, combs, starts, codes.shape[1], grid)
        starts = starts.expand(combs.used.shape[0], combs.used.shape[1], -1)
        return acquire(
            periods, starts, combs, codes.detach(), lagged.detach(), count + tuning.SPARE_DEVICES, grid, wanted
        )


def nothing_found(like: Tensor) -> Found:
    """No path, for a signal [B, any, K]."""
    none = like.real[:, :0, 0]
    return Found(none.long(), none, none, none, like[:, :0], none)


def joined(found: list[Found]) -> Found:
    if len(found) == 1:
        return found[0]
    parts = [[one.device, one.delay, one.f, one.g, one.signature, one.score] for one in found]
    device, delay, f, g, signature, score = [torch.cat([one[index] for one in parts], dim=1) for index in range(6)]
    return Found(device, delay, f, g, signature, score)


def _measure_each_symbol(
    signal: Tensor, beams: Tensor, taps: Tensor, tables: CodeTables
) -> tuple[Tensor, Tensor, Tensor]:
    """The score, f and signature of taps [B, C] in their beams [B, C, T, M]. Complex symbols do not add up along l."""
    codes = tap_codes(tables.codes.detach(), taps) * math.sqrt(tables.codes.shape[1])
    evidence, _, f = periodogram_peak(beams, codes.mT)
    matched = (codes * ramp(f, codes.shape[3])[:, :, None]).conj().transpose(1, 2) @ signal.transpose(1, 2)
    level = power(matched).sum(3, keepdim=True)
    loudest = matched.gather(1, level.argmax(1, keepdim=True).expand_as(matched[:, :1]))[:, 0]
    signature = loudest * (level.mean(1) / (level.amax(1) * codes.shape[3] + 1e-20)).sqrt()
    return evidence * (evidence > noise_peak(tables, 0.0)), f, signature


def _highest(height: Tensor, taps: Tensor, count: int) -> Tensor:
    height = height.flatten(1)
    return taps.flatten(1).gather(1, height.topk(min(count, height.shape[1])).indices)
