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
from unfold.link.scenario import Scenario
from unfold.numerics import power, ramp, take
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.acquisition import periodogram_peak
from unfold.sensing.paths.combs import strongest_combs
from unfold.sensing.paths.dense import dense_tracks, occupancy
from unfold.sensing.paths.fit import TrackFit
from unfold.sensing.paths.operator import grid_for
from unfold.sensing.paths.search import CombSearch
from unfold.sensing.paths.sensing import path_operator, tables_of
from unfold.sensing.paths.tables import CodeTables, noise_peak
from unfold.sensing.paths.tracks import best_frequency, combs_of, energy, join, only, outranked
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
    """The search of the operator `samples`. It is one stage of the search of `whole`.

    If the combs that stand out explain little of the residual, the band is full. Every offset that holds power is then
    searched for the devices that have no slot.

    Args:
        scenario: The link.
    """

    grid: Grid

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.grid = grid_for(scenario, "samples")

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of the codes."""
        return lag_table(codes * math.sqrt(codes.shape[1]), tuning.DENSE_LAGS)

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose the paths in the residual's strongest combs. Their number does not depend on `count`."""
        held = only(path_operator(operator).tracks, kept)
        room = kept.shape[1] + tuning.HITS_PER_COMB * tuning.SLOT_COMBS
        tables, signal, grid = tables_of(burst), residual.mT, self.grid
        search = CombSearch(tables, grid, tuning.SLOT_COMBS, tuning.COMB_SIGMAS, room, burst.gain[:, 0])
        covariance, samples = covariance_by_offset(signal, grid), signal.shape[2]
        survey = strongest_combs(covariance, samples, combs_of(held), grid, tuning.SLOT_COMBS, tuning.COMB_SIGMAS)
        fit, new = search.examine(TrackFit(held, held.beam[..., :1], signal), survey, torch.ones_like(kept[:, 0]))
        tracks = fit.tracks

        first, crowded = ~kept.any(1), kept.sum(1) >= tuning.CROWD_SLOTS
        if fixed_shapes() or bool((first | crowded).any()):
            combs, left = occupancy(covariance, samples, grid)
            share = (energy(tracks) * new).sum(1) / (left + 1e-12)
            full = (left > 0) & ((first & (share < tuning.FULL_SHARE)) | (crowded & (share < tuning.CROWDED_SHARE)))
            devices = torch.arange(tables.codes.shape[0], device=kept.device)
            wanted = full[:, None] & ~(tracks.device[..., None] == devices).any(1)
            if fixed_shapes() or bool(wanted.any()):
                more = dense_tracks(signal, combs, search.starts(combs)[0, 0], wanted, tables, grid)
                tracks, new = join(tracks, more), torch.cat([new, more.device >= 0], dim=1)
        size = (energy(tracks) * (residual.shape[1] / self.grid.bins)).sqrt()
        return Found(
            tracks.device,
            tracks.start + tracks.phase[..., phase_model.DELAY],
            tracks.phase[..., phase_model.DOPPLER],
            best_frequency(tracks),
            tracks.beam * (size * new)[..., None],
            size.square() * new,
        )


def _measure_each_symbol(
    signal: Tensor, beams: Tensor, taps: Tensor, tables: CodeTables
) -> tuple[Tensor, Tensor, Tensor]:
    """The score, f and signature of taps [B, C] in their beams [B, C, T, M]. Complex symbols do not add up along l."""
    codes = tap_codes(tables.codes.detach(), taps)
    evidence, _, f = periodogram_peak(beams, codes.mT)
    matched = (codes * ramp(f, codes.shape[3])[:, :, None]).conj().transpose(1, 2) @ signal.transpose(1, 2)
    level = power(matched).sum(3, keepdim=True)
    loudest = matched.gather(1, level.argmax(1, keepdim=True).expand_as(matched[:, :1]))[:, 0]
    signature = loudest * (level.mean(1) / (level.amax(1) * codes.shape[3] + 1e-20)).sqrt()
    return evidence * (evidence > noise_peak(tables, 0.0)), f, signature


def _highest(height: Tensor, taps: Tensor, count: int) -> Tensor:
    height = height.flatten(1)
    return taps.flatten(1).gather(1, height.topk(min(count, height.shape[1])).indices)
