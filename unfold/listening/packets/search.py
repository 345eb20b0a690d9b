"""The search in a view of a recording, in which packets start at any time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.link.scenario import Scenario
from unfold.listening.packets import tuning
from unfold.listening.packets.onsets import Onsets, find_candidates, likely_starts
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths.acquisition import Hits, acquire, combined_at, is_held, near_known, proposed
from unfold.sensing.paths.combs import Combs
from unfold.sensing.paths.placement import by_period
from unfold.sensing.paths.searches import nothing_found
from unfold.sensing.paths.sensing import tables_of
from unfold.sensing.paths.tables import noise_peak
from unfold.sensing.paths.tracks import Tracks, best_frequency, join, only
from unfold.sensing.paths.tuning import SPARE_DEVICES, STARTS_PER_SYMBOL


class Place(NamedTuple):
    """Where a view lies in its recording."""

    first: bool
    last: bool
    after_silence: bool  # the view before held no track


class SlidingSearch(Search):
    """Finds the packets of which half or more is in view. Those that began before it have had their turn.

    `familiar` are the latest packets, in the view's beams.
    """

    candidates: Onsets  # of the latest search

    def __init__(self, scenario: Scenario, grid: Grid, place: Place, familiar: Tracks) -> None:
        super().__init__(scenario)
        self.grid, self.place, self.familiar = grid, place, familiar
        self.spent: list[tuning.Effort] = []  # a weak packet that is found uncovers no other, so these need no repeat

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        tables, held = tables_of(burst), only(operator.real_paths().tracks, kept)
        symbols, known = tables.codes.shape[1], join(held, self.familiar)
        length, used = symbols * self.grid.length, known.device >= 0
        self.candidates = find_candidates(
            residual[0], burst, Combs(used, best_frequency(known), known.beam), length, self.grid
        )
        combs = near_known(self.candidates.combs, known, known.beam, used, self.grid)
        for effort in tuning.EFFORTS:
            if effort not in self.spent and len(chosen := self._worth(effort, residual.shape[1] - length)):
                some = Combs(*(part[:, chosen] for part in combs))
                hits, chances = self._hits(burst, residual, some, self.candidates.near[chosen], effort)
                admitted = (hits.evidence > noise_peak(tables, chances)) & ~is_held(hits, held, symbols, self.grid)
                if admitted.any():
                    is_weak = self.candidates.sigmas[chosen[0]] < tuning.EFFORTS[0].sigmas
                    self.spent = [*self.spent, effort] if is_weak else []
                    return proposed(hits, admitted)
        return nothing_found(residual)

    def _worth(self, effort: tuning.Effort, newest: int) -> Tensor:
        """The indices of the candidates that deserve this effort."""
        # With one period to a symbol there is no comb, and energy alone may show nothing.
        blind = effort.starts is None and self.grid.span == self.grid.bins
        wanted, near = (self.candidates.sigmas > effort.sigmas) | blind, self.candidates.near
        if effort.waits and not self.place.last:
            wanted &= near < newest - self.grid.length
        if effort.waits and self.place.after_silence:  # the oldest window was searched then, and is as it was
            wanted &= near > 0
        return wanted.nonzero()[: effort.combs, 0]

    def _hits(
        self, burst: Burst, residual: Tensor, combs: Combs, near: Tensor, effort: tuning.Effort
    ) -> tuple[Hits, float]:
        """At the likeliest starts of each comb. Also how many more chances those give noise, in nats."""
        grid, codes, device = self.grid, tables_of(burst).codes, residual.device
        symbols, samples = codes.shape[1], by_period(residual, grid)
        lead, rows = symbols // 2, samples.shape[2]
        thirds = torch.arange(STARTS_PER_SYMBOL, device=device) * grid.length // STARTS_PER_SYMBOL - lead * grid.length
        periods = combined_at(samples, combs, thirds, rows + symbols, grid)[0]

        places = (torch.arange(rows + symbols, device=device)[:, None] * grid.length + thirds).flatten()
        end = max(rows - symbols + lead, 0) * grid.length
        allowed = (places >= (-lead * grid.length if self.place.first else 0)) & (places <= end)
        allowed = allowed & ((places - near[:, None]).abs() < tuning.START_REACH_BURSTS * symbols * grid.length)
        best = likely_starts(periods, allowed, symbols, effort.starts)

        first = (best // STARTS_PER_SYMBOL).clamp(max=rows)
        windows = periods.unfold(2, symbols, 1).mT
        windows = windows[torch.arange(len(best), device=device)[:, None], best % STARTS_PER_SYMBOL, first]
        starts, lagged = first * grid.length + thirds[best % STARTS_PER_SYMBOL], burst.table[: effort.lags]
        hits = acquire(windows[None], starts[None], combs, codes, lagged, effort.lags + SPARE_DEVICES, grid)
        return hits, math.log(max(best.shape[1] / STARTS_PER_SYMBOL, 1.0))
