"""The searches of the operators `paths` and `samples`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.dsp.lag_scan import lag_table
from unfold.link.scenario import Scenario
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.fit import TrackFit
from unfold.sensing.paths.operator import grid_for
from unfold.sensing.paths.search import CombSearch
from unfold.sensing.paths.sensing import path_operator, tables_of
from unfold.sensing.paths.tracks import best_frequency, energy, only, outranked
from unfold.sensing.taps.acquisition import Acquisition


class PathSearch(Search):
    """The search of the operator `paths`. It runs `Acquisition`, and keeps one tap for each device and Doppler shift.

    The other taps are the sidelobes of a fractional delay. A second path that hides among them is found by a later
    search, when the first has been subtracted.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.acquisition = Acquisition(scenario)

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
        taps, score, f, g, signature = self.acquisition.measure(signal, beams, codes, taps, beam.gather(1, taps))

        device, apart = taps // bins, f[..., None] - f[:, None]
        together = (apart - apart.round()).abs() * codes.shape[1] < tuning.ECHO_DOPPLER_BINS
        sidelobe = ((device[..., None] == device[:, None]) & together & outranked(score)).any(2)
        score = score * ((score > tuning.ADMIT_ABOVE) & ~sidelobe)
        return Found(device, (taps % bins).to(f.dtype), f, g, signature, score)


class SampleSearch(Search):
    """The search of the operator `samples`. It is one stage of the search of `whole`.

    Args:
        scenario: The link.
    """

    grid: Grid

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.grid = grid_for(scenario, "samples")

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of the codes."""
        return lag_table(codes * math.sqrt(codes.shape[1]), tuning.LAGS)

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose the paths in the residual's strongest combs. Their number does not depend on `count`."""
        held, room = only(path_operator(operator).tracks, kept), kept.shape[1] + tuning.HITS_PER_COMB * tuning.COMBS
        search = CombSearch(tables_of(burst), self.grid, tuning.COMBS, tuning.COMB_SIGMAS, room, burst.gain[:, 0])
        fit = TrackFit(held, held.beam[..., :1], residual.mT)
        fit, new, _ = search.run(fit, torch.ones_like(kept[:, 0]))
        tracks = fit.tracks
        size = (energy(tracks) * (residual.shape[1] / self.grid.bins)).sqrt()
        return Found(
            tracks.device,
            tracks.start + tracks.phase[..., phase_model.DELAY],
            tracks.phase[..., phase_model.DOPPLER],
            best_frequency(tracks),
            tracks.beam * (size * new)[..., None],
            size.square() * new,
        )


def _highest(height: Tensor, taps: Tensor, count: int) -> Tensor:
    height = height.flatten(1)
    return taps.flatten(1).gather(1, height.topk(min(count, height.shape[1])).indices)
