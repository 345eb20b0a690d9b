"""The search of one cancellation stage, in a view of a recording in which packets start at any time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.listening.packets import tuning
from unfold.listening.packets.onsets import Onsets, likely_starts
from unfold.receivers.whole.receiver import WholeReceiver
from unfold.sensing.paths.acquisition import running_sums
from unfold.sensing.paths.combs import Combs, CombSurvey
from unfold.sensing.paths.fit import TrackFit
from unfold.sensing.paths.search import CombSearch
from unfold.sensing.paths.tables import CodeTables


class Place(NamedTuple):
    """Where a view lies in its recording."""

    first: bool
    last: bool
    after_silence: bool  # the view before held no track


class SlidingSearch(CombSearch):
    """Finds the packets of which half or more is in view. Those that began before it have had their turn."""

    candidates: Onsets  # of the latest stage

    def __init__(
        self, receiver: WholeReceiver, tables: CodeTables, place: Place, candidates_in: Callable[[TrackFit], Onsets]
    ) -> None:
        noise = tables.gain.new_ones(1)
        super().__init__(tables, receiver.grid, receiver.combs, receiver.comb_sigmas, receiver.track_slots, noise)
        self.place, self.candidates_in = place, candidates_in
        self.symbols = tables.codes.shape[1]
        self.burst = self.symbols * self.grid.length

    def run(self, fit: TrackFit, searching: Tensor) -> tuple[TrackFit, Tensor, CombSurvey]:
        self.candidates = self.candidates_in(fit)
        self.noise = self.candidates.noise[None]
        new = torch.zeros_like(fit.tracks.device, dtype=torch.bool)
        for effort in tuning.EFFORTS:
            if not new.any() and len(chosen := self._worth(effort, fit.residual.shape[2])):
                fit, new = self._try(fit, new, chosen, effort)
        return fit, new, CombSurvey(self.candidates.combs, self.candidates.sigmas[None], self.noise)

    def _worth(self, effort: tuning.Effort, length: int) -> Tensor:
        """The indices of the candidates that deserve this effort."""
        # With one period to a symbol there is no comb, and energy alone may show nothing.
        blind = effort.starts is None and self.grid.span == self.grid.bins
        wanted, near = (self.candidates.sigmas > effort.sigmas) | blind, self.candidates.near
        if effort.waits and not self.place.last:
            wanted &= near < length - self.burst
        if effort.waits and self.place.after_silence:  # the oldest window was searched then, and is as it was
            wanted &= near > 0
        return wanted.nonzero()[: effort.combs, 0]

    def _try(self, fit: TrackFit, new: Tensor, chosen: Tensor, effort: tuning.Effort) -> tuple[TrackFit, Tensor]:
        half = self.burst // 2
        span = range(0 if self.place.first else half, max(fit.residual.shape[2], half + 1))
        combs = Combs(*(part[:, chosen] for part in self.candidates.combs))
        sums = running_sums(fit.residual, combs, self.grid, half)
        near = self.candidates.near[chosen] + half
        starts = likely_starts(sums[0], near, span, self.symbols, self.grid, effort.starts)
        found = self.acquire_tracks(sums, starts[None], combs, effort.lags)
        return self.admit(fit, new, found._replace(start=found.start - half))
